"""`rtsort import`: from another sorter's spikes to a model. `recipe.py` names the steps."""
