"""Works out everything that the engine needs of a model, so that swapping it in takes hardly any time."""

from dataclasses import dataclass

import numpy as np

from rtsort.core.arrays import Int64Array
from rtsort.core.model import Model
from rtsort.core.settings import Settings
from rtsort.engine.conditioning.chain import Cleaning, cleaning_for
from rtsort.engine.filters.bank import Bank, build_bank
from rtsort.engine.filters.timing import timing_for
from rtsort.engine.linear.design import LinearTables, build_linear_tables
from rtsort.engine.spike_log import Labels, labels_for
from rtsort.engine.subtractive.tables import Tables, build_tables


@dataclass(frozen=True, eq=False)
class Compiled:
    """A model with its tables, ready to be swapped in."""

    model: Model
    cleaning: Cleaning
    bank: Bank
    tables: Tables | LinearTables
    ids: Int64Array
    """(n_templates,)."""
    labels: Labels


def compile_model(model: Model, settings: Settings) -> Compiled:
    bank = build_bank(model)
    build = build_linear_tables if settings.deconfusion == "linear" else build_tables
    return Compiled(
        model=model,
        cleaning=cleaning_for(model, settings.reference),
        bank=bank,
        tables=build(model, bank, timing_for(settings, model.rate_hz)),
        ids=np.array([unit.id for unit in model.templates], np.int64),
        labels=labels_for(model),
    )
