"""`Cones` as Clarabel takes them, for the solvers and the value functions alike."""

from typing import Any

import clarabel

from cvxdecomp.program import Cones


def clarabel_cones(cones: Cones) -> list[Any]:
    return [
        clarabel.ZeroConeT(cones.zero),
        clarabel.NonnegativeConeT(cones.nonneg),
        *map(clarabel.SecondOrderConeT, cones.second_order),
        *map(clarabel.PSDTriangleConeT, cones.semidefinite),
        *(clarabel.ExponentialConeT() for _ in range(cones.exponential)),
        *map(clarabel.PowerConeT, cones.power),
        *(clarabel.GenPowerConeT(list(exponents), 1) for exponents in cones.general_power),
    ]
