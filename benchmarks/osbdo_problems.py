"""OSBDO's four example families, from the generators in its package, at reduced sizes."""

import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import osbdo


@dataclass(frozen=True)
class Instance:
    """Minimize the agents' functions plus the coupling's function, over the coupling's domain."""

    agents: list[Any]
    coupling: Any
    optimum: Callable[[], float]  # Solves the whole problem in one piece, with CVXPY.


def supply_chain(scale: int) -> Instance:
    # In a much narrower chain no shipment pays, and an optimum of 0 has no relative gap.
    widths = [scale * width for width in (8, 12, 16, 10, 14, 8)]
    params = osbdo.sc_params(widths[:-1], widths[1:])
    agents = osbdo.sc_agents(params)
    coupling = osbdo.sc_coupling(params, agents)
    return Instance(agents, coupling, lambda: osbdo.cvx_supply_chain(params=params)[0])


def flow(scale: int) -> Instance:
    params = osbdo.mcf_params(num_vertices=20 * scale, num_edges=100 * scale, M=5)
    agents = osbdo.mcf_agents(params)
    coupling = osbdo.mcf_coupling(agents, params)
    return Instance(agents, coupling, lambda: osbdo.cvx_multi_commodity_flow(params=params)[2])


def allocation(scale: int) -> Instance:
    params, stock = osbdo.ra_params(20 * scale, 5 * scale, 10 * scale)
    agents = osbdo.ra_agents(params)
    coupling = osbdo.ra_coupling(agents, stock)
    return Instance(
        agents, coupling, lambda: osbdo.cvx_resource_allocation(params=params, R=stock)[0]
    )


def federated(scale: int) -> Instance:
    params = osbdo.fl_params(num_samples=1000 * scale, num_agents=10, size=50 * scale)
    agents = osbdo.fl_agents(params)
    coupling = osbdo.fl_coupling(agents, params)
    return Instance(agents, coupling, lambda: osbdo.cvx_federated_learning(params=params)[2])


FAMILIES = {
    "supply-chain": supply_chain,
    "flow": flow,
    "allocation": allocation,
    "federated": federated,
}


def generate(family: str, scale: int, seed: int) -> Instance:
    random.seed(seed)  # The generators draw from both global streams.
    np.random.seed(seed)
    return FAMILIES[family](scale)
