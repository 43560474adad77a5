"""The named cases: nine generated, and nine on public data."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.cases import generated, public
from benchmarks.cases.case import Case

GENERATED: dict[str, Callable[[], Case]] = {
    "chain": partial(generated.chain, 300),
    "kinked-chain": partial(generated.chain, 300, kinked=True),
    "cb3": partial(generated.chained_cb3, 1000),
    "banded": partial(generated.banded, 2000),
    "banded-curved": partial(generated.banded, 200, curve=0.3),
    "uneven": partial(generated.uneven, 300),
    "segmentation": partial(generated.segmentation, 65),
    "logistic": partial(generated.logistic, 10, 100),
    "maxquad": generated.maxquad,
}
PUBLIC: dict[str, Callable[[Path], Case]] = {
    "tr48": public.tr48,
    "cap131": public.facility_dual,
    "scp41": public.covering_dual,
    "committees": public.committees,
    "a1a": public.sparse_svm,
    "4node": lambda data: public.two_stage(data, "4node", "4node-32", published=423.0125),
    "stormg2": lambda data: public.two_stage(data, "stormg2", "stormg2-27", published=15508982.306),
    "ssn": lambda data: public.two_stage(data, "ssn", "ssn", sample=50),
    "20term": lambda data: public.two_stage(data, "20", "20", sample=50),
}
NAMES = [*GENERATED, *PUBLIC]


def load(name: str, data: Path | None = None) -> Case:
    """A fresh copy, so that no solver inherits warm subproblems from another."""
    if name in GENERATED:
        return GENERATED[name]()
    if data is None:
        raise ValueError(f"The case {name} needs a directory of public instances.")
    return PUBLIC[name](data)
