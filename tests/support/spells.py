"""Made-up events about trust, in their plain form."""


def untrusted(channels, units, began_at, cause="noise", message="The noise has trebled."):
    details = {"channels": channels, "units": units, "cause": cause, "began_at": began_at}
    return {"kind": "sites_untrusted", "sample": began_at + 60_000, "message": message, **details}


def trusted(channels, ended_at, reason="returned"):
    details = {"channels": channels, "reason": reason, "ended_at": ended_at}
    return {"kind": "sites_trusted", "sample": ended_at + 60_000, "message": "The signal is back.", **details}


def tell(stage, event):
    """At the stage's present sample."""
    stage.tell(**{name: value for name, value in event.items() if name != "sample"})
