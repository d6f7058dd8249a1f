"""What the page says in words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cupyrecon.errors import InputError
from cupyrecon.quality.figures import from_entry
from cupyrecon.quality.summary import lines_about


@dataclass(frozen=True)
class About:
    title: str
    warnings: Sequence[str] = ()
    facts: Sequence[str] = ()

    @classmethod
    def of(cls, title: str, run: Mapping[str, Any], fit: Mapping[str, Any]) -> "About":
        """From the records of the reconstruction and of its fit. Either may be empty."""
        try:
            rated = [part for part in run.get("parts", ()) if part.get("quality")]
            facts = lines_about([(part["index"], from_entry(part["quality"])) for part in rated])
            warnings = [*run.get("warnings", ()), *fit.get("warnings", ())]
            facts += fit.get("notes", ())
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"the record of {title} is damaged: {error!r}") from None
        if not rated:
            facts.insert(0, "No record with quality figures lies beside this series.")
        return cls(title, list(dict.fromkeys(map(str, warnings))), list(map(str, facts)))
