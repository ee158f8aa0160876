"""All that differs between Linux, macOS and Windows. No other module asks which system it runs on.

`posix.py` and `windows.py` offer the same names, and `posix.py` documents them.
"""

import sys

if sys.platform == "win32":
    from rtsort.system import windows as _this
else:
    from rtsort.system import posix as _this

steady_clock = _this.steady_clock
try_to_lock = _this.try_to_lock
replace_file = _this.replace_file
has_input = _this.has_input
ipc_is_in_use = _this.ipc_is_in_use
HAS_IPC = _this.HAS_IPC
STOP_SIGNALS = _this.STOP_SIGNALS
on_terminal_closed = _this.on_terminal_closed
REDIRECTED_ENCODING = _this.REDIRECTED_ENCODING
sharpen_timers = _this.sharpen_timers
pin_thread = _this.pin_thread
unpin_thread = _this.unpin_thread
raise_thread_priority = _this.raise_thread_priority
lower_process_priority = _this.lower_process_priority
prepare_for_idle_thread = _this.prepare_for_idle_thread
make_thread_idle = _this.make_thread_idle
end_idle_priority = _this.end_idle_priority
giving_way = _this.giving_way
idle_seconds = _this.idle_seconds
