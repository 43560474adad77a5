"""`read_smps`, against HiGHS on extensive forms that are built without it."""

import itertools
import math

import highspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvxdecomp import read_smps
from cvxdecomp.smps.instance import read_instance

FILES = {
    "cor": """\
NAME          STALL
ROWS
 N  COST
 L  BUDGET
 L  STOCK
 L  DEMAND
COLUMNS
    BUY       COST      1.0            STOCK     -1.0
    BUY       BUDGET    1.0
    SELL      COST      -3.0           STOCK     1.0
    SELL      DEMAND    1.0
RHS
    RHS       DEMAND    50.0           BUDGET    70.0
BOUNDS
 UP BND       BUY       500.0
ENDATA
""",
    "tim": """\
TIME          STALL
PERIODS       LP
    BUY       BUDGET                   MORNING
    SELL      STOCK                    DAY
ENDATA
""",
    "sto": """\
STOCH         STALL
INDEP         DISCRETE
    RHS       DEMAND    40.0           DAY       0.5
    RHS       DEMAND    80.0           DAY       0.5
ENDATA
""",
}
OPTIMUM = 70 - 3 * (40 + 70) / 2


def write(folder, files=FILES, *edits, encoding="utf-8"):
    for old, _ in edits:
        assert any(old in text for text in files.values())
    for extension, text in files.items():
        for old, new in edits:
            text = text.replace(old, new)
        (folder / f"stall.{extension}").write_bytes(text.encode(encoding))
    return folder / f"stall.{next(iter(files))}"


def assert_solves_to(problem, optimum):
    assert problem.solve() == pytest.approx(optimum, rel=2e-6, abs=2e-6)
    assert problem.status == "optimal"


def random_core(rng):
    """Three columns and two rows, then three and three, with slacks that make any plan feasible."""
    lines = ["NAME", f"OBJSENSE\n {rng.choice(['MIN', 'MAX'])}", "ROWS", " N OBJ", " N SPARE"]
    sign = -1 if "MAX" in lines[1] else 1
    lines += [f" {'LG'[i] if i < 2 else rng.choice(list('LGE'))} R{i}" for i in range(5)]
    lines += ["COLUMNS"]
    for j in range(6):
        lines.append(f" C{j} OBJ {rng.normal():.3f} SPARE 1")
        rows = [i for i in range(0 if j < 3 else 2, 5) if rng.uniform() < 0.6]
        lines += [f" C{j} R{i} {rng.normal():.3f}" for i in rows]
    lines += [f" S{i}{k} OBJ {9 * sign} R{i} {k}" for i in range(2, 5) for k in (1, -1)]
    lines += ["RHS", f" B OBJ {rng.normal():.3f}", " B R0 1 R1 -1", f" B R3 {rng.normal():.3f}"]
    lines += ["RANGES"] + [
        f" W R{i} {rng.choice([-2, 3])}" for i in range(5) if rng.uniform() < 0.4
    ]
    lines += ["BOUNDS"]
    for j in range(6):
        kinds = [["UP 4"], ["LO -2", "UP 3"], ["FX 0"]][rng.integers(3)]
        lines += [f" {kind[:2]} D C{j}{kind[2:]}" for kind in kinds]
    return "\n".join([*lines, "ENDATA\n"])


def random_stoch(rng, form):
    """The file, and each scenario's probability and values."""
    places = [(c, f"R{i}") for c in ["B", *(f"C{j}" for j in range(6))] for i in range(2, 5)]
    places += [(f"C{j}", "OBJ") for j in range(3, 6)]
    places = [places[k] for k in rng.permutation(len(places))[: 3 if form == "INDEP" else 8]]
    groups = {"INDEP": [[p] for p in places], "BLOCKS": [places[:4], places[4:]]}.get(
        form, [places]
    )
    lines, factors = ["STOCH", f"{form} DISCRETE"], []
    for number, group in enumerate(groups):
        outcomes = []
        for k, weight in enumerate([0.25, 0.75] if form == "INDEP" else [0.5, 0.2, 0.3]):
            given = {p: round(rng.normal(), 3) for p in group if not k or rng.uniform() < 0.5}
            parent = 0 if form == "BLOCKS" else k - 1
            outcomes.append((weight, (outcomes[parent][1] if k else {}) | given))
            if form == "INDEP":
                lines.append(f" {' '.join(group[0])} {outcomes[-1][1][group[0]]} TWO {weight}")
                continue
            branch = f" SC S{k} {f'S{parent}' if k else 'ROOT'} {weight} TWO"
            lines.append(f" BL K{number} TWO {weight}" if form == "BLOCKS" else branch)
            lines += [f" {column} {row} {value}" for (column, row), value in given.items()]
        factors.append(outcomes)
    scenarios = [
        (math.prod(w for w, _ in chosen), {p: v for _, own in chosen for p, v in own.items()})
        for chosen in itertools.product(*factors)
    ]
    return "\n".join([*lines, "ENDATA\n"]), scenarios


def extensive_optimum(core_path, scenarios):
    """HiGHS reads the core, and each scenario adds a copy of its second stage."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(core_path))
    lp, matrix = highs.getLp(), np.zeros((5, 12))
    for j in range(12):
        _, rows, values = highs.getColEntries(j)
        count = lp.a_matrix_.start_[j + 1] - lp.a_matrix_.start_[j]
        matrix[rows[:count], j] = values[:count]
    core_rhs = {"R3": float(core_path.read_text().split(" B R3 ")[1].split()[0])}
    highs.deleteRows(3, np.arange(2, 5))
    highs.deleteCols(9, np.arange(3, 12))
    for weight, values in scenarios:
        own, cost, shift = matrix.copy(), np.array(lp.col_cost_), np.zeros(5)
        for (column, row), value in values.items():
            if row == "OBJ":
                cost[int(column[1])] = value
            elif column == "B":
                shift[int(row[1])] = value - core_rhs.get(row, 0)
            else:
                own[int(row[1]), int(column[1])] = value
        columns = np.r_[0:3, highs.getNumCol() + np.arange(9)]
        highs.addVars(9, lp.col_lower_[3:], lp.col_upper_[3:])
        highs.changeColsCost(9, columns[3:], weight * cost[3:])
        for i in range(2, 5):
            sides = lp.row_lower_[i] + shift[i], lp.row_upper_[i] + shift[i]
            highs.addRow(*sides, 12, columns, own[i])
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue()


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from(["INDEP", "BLOCKS", "SCENARIOS"]))
def test_random_instances_agree_with_their_extensive_forms(tmp_path_factory, seed, form):
    rng = np.random.default_rng(seed)
    stoch, scenarios = random_stoch(rng, form)
    time = "TIME\nPERIODS\n C0 R0 ONE\n C3 R2 TWO\nENDATA\n"
    path = write(
        tmp_path_factory.mktemp("smps"), {"mps": random_core(rng), "tim": time, "sto": stoch}
    )
    problem = read_smps(path)
    assert problem.terms[0].shape == (len(scenarios),)
    assert_solves_to(problem, extensive_optimum(path, scenarios))


def test_the_first_stage_keeps_its_names(tmp_path):
    problem = read_smps(write(tmp_path))
    assert_solves_to(problem, OPTIMUM)
    assert {k: v.value for k, v in problem.var_dict.items()} == {"BUY": pytest.approx(70, abs=1e-3)}
    assert problem.terms[0].value == pytest.approx([-120, -210], abs=1e-2)


EXPLICIT = """PERIODS EXPLICIT\n MORNING\n DAY\nROWS\n BUDGET MORNING\n STOCK DAY\n DEMAND DAY
COLUMNS\n BUY MORNING\n SELL DAY\n"""


@pytest.mark.parametrize(
    ("edits", "encoding"),
    [
        ([("\n", "\r\n")], "utf-8-sig"),
        ([("\n", "\r")], "utf-16"),
        ([("    ", "\t"), ("ENDATA\n", "* Zürich\n\nENDATA\n\x1a")], "latin-1"),
        ([("\n    ", "\n"), ("ROWS", "rows"), ("40.0", "4D1")], "utf-8"),
        (
            [
                ("STOCK ", "IN HAN"),
                ("STOCK\n", "IN HAN\n"),
                ("RHS       DEMAND    5", "          DEMAND    5"),
            ],
            "utf-8",
        ),
        ([("DAY       0.5", "0.5 $ No period"), ("BUY       BUDGET      ", "BUY COST")], "utf-8"),
        ([("BOUNDS", " RHS BUDGET 70\nBOUNDS")], "utf-8"),
        ([("DISCRETE", "DISCRETE ADD"), ("40.0", "-10"), ("80.0", "30")], "utf-8"),
        ([("DISCRETE", "DISCRETE MULTIPLY"), ("40.0", "0.8"), ("80.0", "1.6")], "utf-8"),
        ([(FILES["tim"].partition("\n")[2], EXPLICIT + "ENDATA")], "utf-8"),
        ([("UP BND       BUY       500.0", "UP BUY 1e30\n MI SELL")], "utf-8"),
    ],
)
def test_other_ways_to_write_the_same_files(tmp_path, edits, encoding):
    assert_solves_to(read_smps(write(tmp_path, FILES, *edits, encoding=encoding)), OPTIMUM)


def test_the_second_stage_is_recovered_by_name(tmp_path):
    idle = "    SELL      DEMAND    1.0\n"
    problem = read_smps(write(tmp_path, FILES, (idle, f"{idle}    DUMP COST 1.0 STOCK 1.0\n")))
    problem.solve()
    plan = problem.recover(problem.terms[0])
    assert plan.names == ["SELL", "DUMP"]
    assert plan["SELL"] == pytest.approx([40, 70], abs=1e-3)
    assert plan["DUMP"] == pytest.approx([0, 0], abs=1e-3)
    with pytest.raises(ValueError, match="no variable is named 'BUY'. There are SELL, DUMP"):
        plan["BUY"]


def test_the_files_are_found_beside_the_core(tmp_path):
    core = write(tmp_path, dict(zip(["MPS", "Time", "STOCH"], FILES.values(), strict=True)))
    assert read_smps(tmp_path / "stall").terms[0].shape == (2,)
    other = (tmp_path / "stall.STOCH").rename(tmp_path / "stall-2.sto")
    with pytest.raises(FileNotFoundError, match="stoch=, such as stall-2.sto"):
        read_smps(core)
    assert read_smps(str(core), stoch=other).terms[0].shape == (2,)
    assert read_smps(core, stoch="stall-2.sto").terms[0].shape == (2,)


def test_an_instance_with_nothing_random(tmp_path):
    assert_solves_to(read_smps(write(tmp_path, FILES | {"sto": "STOCH\nENDATA"})), -100)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("DAY\nENDATA", "DAY\n SELL DEMAND NIGHT\nENDATA", "tim, line 5: .*third stage"),
        (
            "SELL      STOCK                    DAY",
            "SELL DEMAND DAY",
            "cor, line 10: .*first-stage row",
        ),
        ("SELL      STOCK   ", "SOLD STOCK", "tim, line 4: .*no column 'SOLD'"),
        ("SELL      DEMAND", "SELL DEMND", "cor, line 11: .*no row 'DEMND'"),
        ("SELL      DEMAND", "SELL STOCK", "cor, line 11: .*second value"),
        ("-3.0", "-3,0", "cor, line 10: '-3,0' is not a number"),
        ("BOUNDS", " OTHER STOCK 1\nBOUNDS", "cor, line 14: .*second set"),
        ("BOUNDS", "QUADOBJ\n BUY BUY 1\nBOUNDS", "cor, line 14: .*QUADOBJ is not supported"),
        ("500.0\nENDATA", "500.0\nENDATA\nQMATRIX", "cor, line 17: .*after ENDATA"),
        (" UP ", " SC ", "cor, line 15: .*'SC' are not supported"),
        ("500.0", "5\n LO BND BUY 6", "cor, line 16: no value lies between"),
        ("DISCRETE", "NORMAL", "sto, line 2: only DISCRETE"),
        ("RHS       DEMAND    80.0", "RHZ DEMAND 80", "sto, line 4: .*no column 'RHZ'"),
        ("DEMAND    80.0", "BUDGET 80", "sto, line 4: .*first stage"),
        ("RHS       DEMAND    80.0", "UP BND SELL 80", "sto, line 4: random bounds"),
        ("80.0           DAY", "80 NIGHT", "sto, line 4: 'NIGHT' is neither"),
        ("80.0           DAY       0.5", "80 DAY 0.4", "sto, line 3: .*add up to 0.9"),
        ("0.5\nENDATA", "0.5", "sto, line 4: .*without ENDATA"),
        ("0.5\nENDATA", "0.5\nBLOCKS\n BL K DAY 1\n RHS DEMAND 1", "sto, line 7: .*random already"),
        ("0.5\nENDATA", "0.5\nSCENARIOS\n SC A B 1 DAY", "sto, line 6: the parent 'B'"),
    ],
)
def test_a_fault_is_reported_with_its_file_and_line(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read_smps(write(tmp_path, FILES, (old, new)))


def marked(column, following):
    return [
        (f"    {column} COST", f" M 'MARKER' 'INTORG'\n    {column} COST"),
        (following, f" M 'MARKER' 'INTEND'\n{following}"),
    ]


def test_an_integer_first_stage_stays_unless_it_is_relaxed(tmp_path):
    path = write(tmp_path, FILES, *marked("BUY      ", "    SELL      COST"), ("70.0", "70.5"))
    assert [x.attributes["integer"] for x in read_smps(path).objective.variables()] == [True]
    assert_solves_to(read_smps(path, relax=True), OPTIMUM - 0.25)


def test_integer_recourse_needs_relax_and_is_binary_without_a_bound(tmp_path):
    path = write(tmp_path, FILES, *marked("SELL     ", "RHS\n"))
    with pytest.raises(ValueError, match="cor, line 11: .*relax=True"):
        read_smps(path)
    assert_solves_to(read_smps(path, relax=True), -2)


def test_the_recourse_alone_can_be_relaxed(tmp_path):
    both = marked("BUY      ", "RHS\n")
    path = write(tmp_path, FILES, *both, ("70.0", "70.5"), ("500.0", "500.0\n UP BND SELL 500.0"))
    assert_solves_to(read_smps(path, relax="recourse"), OPTIMUM)
    assert_solves_to(read_smps(path, relax=True), OPTIMUM - 0.25)
    with pytest.raises(ValueError, match="relax must be True, False or 'recourse'"):
        read_smps(path, relax="second")


def test_too_many_scenarios_need_a_sample(tmp_path):
    rows = [f"R{i}" for i in range(70)]
    outcomes = [f" RHS {row} {value} {p}\n" for row in rows for value, p in [(1, 0.2), (2, 0.8)]]
    files = FILES | {"sto": "STOCH\nINDEP DISCRETE\n" + "".join(outcomes) + "ENDATA"}
    path = write(tmp_path, files, ("COLUMNS", "".join(f" L {row}\n" for row in rows) + "COLUMNS"))
    with pytest.raises(ValueError, match=r"1.18e\+21 scenarios .*sample="):
        read_smps(path)
    assert_solves_to(read_smps(path, sample=5), -100)
    same, again, other = (
        read_instance(path, sample=200, seed=s).random_rhs.values for s in (1, 1, 2)
    )
    assert np.array_equal(same, again) and not np.array_equal(same, other)
    assert same.mean() == pytest.approx(1.8, abs=0.02)
