"""How much stock to send to each shop, when a simulation prices each neighbouring pair of shops.

Run it with `python examples/stocking.py`. The simulation is a callback, and the lorry's capacity
and the cost of departing from last week's plan are plain CVXPY. This simulation happens to have a
closed form, so the script ends by checking its answer against CVXPY alone.
"""

import cvxpy as cp
import numpy as np

from cvxdecomp import DecompProblem, oracle

SHOPS, DAYS, CAPACITY = 12, 300, 560
LOST_SALE, WASTE = 4.0, 1.0  # The cost of one unit.

rng = np.random.default_rng(0)
last_week = rng.uniform(30, 70, SHOPS)
demand = rng.gamma(8, last_week / 8, size=(DAYS, SHOPS))
pairs = [[shop, shop + 1] for shop in range(SHOPS - 1)]


def district(pair):
    """The average cost of two shops that send each other customers when one sells out."""
    wanted = demand[:, pair].sum(axis=1)

    @oracle(name=f"shops {pair[0]} and {pair[1]}")
    def simulate(stock):
        shortage = wanted - stock.sum()
        price = np.where(shortage > 0, LOST_SALE, -WASTE)
        return np.mean(price * shortage), np.full(2, -price.mean())

    return simulate


def district_in_closed_form(pair, stock):
    shortage = demand[:, pair].sum(axis=1) - cp.sum(stock[pair])
    return cp.mean(cp.maximum(LOST_SALE * shortage, -WASTE * shortage))


def main():
    stock = cp.Variable(SHOPS, nonneg=True)
    upheaval = 0.05 * cp.sum_squares(stock - last_week)
    lorry = cp.sum(stock) <= CAPACITY

    simulated = sum(district(pair)(stock, support=pair) for pair in pairs)
    problem = DecompProblem(simulated + upheaval, [lorry])
    problem.solve(verbose=True)
    print("stock:", stock.value.round(1))
    print(f"one more unit of capacity saves {lorry.dual_value:.2f}")

    exact = sum(district_in_closed_form(pair, stock) for pair in pairs)
    optimum = cp.Problem(cp.Minimize(exact + upheaval), [lorry]).solve(solver=cp.CLARABEL)
    print(f"cost: {problem.value:.4f}; CVXPY on the closed form: {optimum:.4f}")
    assert problem.status == cp.OPTIMAL
    assert abs(problem.value - optimum) <= 2e-6 * optimum


if __name__ == "__main__":
    main()
