"""Starting again after an alarm: --since, and the two commands that monitor prints."""

import csv
import html
import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from monai_consema import Calibration, ConsemaError, calibrate, monitor
from monai_consema.cli.after_alarm import next_commands
from monai_consema.cli.arguments import parse
from monai_consema.dataset.manifest import Manifest
from tests import cohorts, oracle
from tests.variants import VARIANTS, slow, variant_pairs

CHANGE = 12


def case(number):
    """Each is unlike any other. From CHANGE up to 100, the ground truth reaches 30 further."""
    gap = np.random.default_rng(number).integers(1, 20) + 30 * (CHANGE <= number < 100)
    pred, truth = np.zeros((2, 3, 200), np.uint8)
    pred[1, : number + 1], truth[1, : number + 1 + gap] = 1, 1
    return pred, truth


def add(numbers, name="case{}".format, sides=("pred", "truth")):
    for number in numbers:
        for side, mask in zip(sides, case(number), strict=False):
            Path(side).mkdir(parents=True, exist_ok=True)
            np.save(Path(side, f"{name(number)}.npy"), mask)


def files(numbers):
    return [(f"pred/case{number}.npy", f"truth/case{number}.npy") for number in numbers]


def scores(numbers):
    return tuple(sorted(oracle.score(*(side > 0 for side in case(n)), tau=1) for n in numbers))


def printed(out):
    """The words of each command that was printed."""
    lines = [line for line in out.splitlines() if line.startswith("  monai-consema ")]
    return [shlex.split(line)[1:] for line in lines]


def value(words, flag):
    return words[words.index(flag) + 1]


def watched(log):
    return [
        row["case"] for row in csv.DictReader(Path(log).read_text().splitlines()) if row["label"]
    ]


@pytest.fixture(autouse=True)
def _calibrated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calibrate(map(case, range(100, 130)), tau=1, alpha=0.2).save("c.json")


WATCH = "monitor", "c.json", "pred", "truth", "--log", "log.csv"


def test_the_printed_commands_reach_the_right_margin_and_no_new_alarm(cli):
    sides = "my pred", "it's truth"
    add(range(CHANGE + 4), sides=sides)
    outputs = "--log", "log.csv", "--json", "m.json", "--report", "m.html"
    said = cli("monitor", "c.json", *sides, *outputs, code=3).out
    found = json.loads(Path("m.json").read_text())
    first, second = printed(said)
    assert [shlex.split(line)[1:] for line in found["next_commands"]] == [first, second]
    assert found["next_commands"][0] in html.unescape(Path("m.html").read_text())
    assert found["since"] == found["watched"][0]["alarm"]["case"] == value(first, "--since")
    alarm = int(found["since"].removeprefix("case"))

    # The commands are run too soon, and then once more cases have come and one still waits.
    assert CHANGE + 3 - alarm < 4
    assert "but it takes at least 4. So wait" in " ".join(said.split())
    assert "Left out" in cli(*first, code=2).err
    add(range(CHANGE + 4, 40), sides=sides)
    add([40], sides=sides[:1])
    cli(*first)
    new, later = Calibration.load("c-2.json"), scores(range(alarm + 1, 40))
    assert (new.scores["1"], new.alpha) == (later, 0.2)
    assert new.margins["1"] == later[-(-4 * (len(later) + 1) // 5) - 1]

    add(range(40, 50), sides=sides)
    said = cli(*second)
    assert "No alarm" in said.out
    assert "warning" not in said.err
    assert json.loads(Path("m-2.json").read_text())["n_left_out"] == 40
    # The log remembers what was left out.
    add(range(50, 55), sides=sides)
    cli("monitor", "c-2.json", *sides, "--log", "log-2.csv")
    assert watched("log-2.csv") == [f"case{number}" for number in range(40, 55)]


def test_the_order_of_the_log_counts_and_not_that_of_the_names(cli):
    def name(number):
        return f"scan{number * 37 % 101}"

    for number in range(CHANGE + 8):
        add([number], name)
        result = monitor(
            Calibration.load("c.json"),
            zip(*map(sorted, (Path("pred").iterdir(), Path("truth").iterdir())), strict=True),
            log="log.csv",
        )
    alarm = watched("log.csv").index(result.to_dict()["since"])
    first, second = printed(cli(*WATCH, code=3).out)
    add(range(CHANGE + 8, 35), name)
    for side in ("pred", "truth"):
        Path(side, f"{name(alarm)}.npy").unlink()
    assert "names sort there" in cli(*first).err
    assert Calibration.load("c-2.json").scores["1"] == scores(range(alarm + 1, 35))
    add(range(35, 40), name)
    cli(*second)
    assert set(watched("log-2.csv")) == set(map(name, range(35, 40)))


def test_dates_groups_and_subjects_on_both_sides_of_the_alarm(cli):
    calibrate(map(case, range(100, 130)), tau=1, alpha=0.2, groups="a" * 30).save("c.json")
    # Case 30 is of a patient from before the alarm, and 42 of one who calibrates.
    patients = {30: 3, 42: 31}

    def table(numbers):
        add(numbers, lambda number: f"case{99 - number}")
        rows = [
            f"pred/case{99 - n}.npy,truth/case{99 - n}.npy,p{patients.get(n, n)},a,{n}"
            for n in numbers
        ]
        Path("t.csv").write_text("\n".join(["pred,truth,who,site,day", *rows]))

    # The ground truth of case 5 comes only after the alarm.
    table([n for n in range(35) if n != 5])
    flags = "--cases", "t.csv", "--subject", "who", "--group", "site", "--order", "day"
    first, second = printed(cli("monitor", "c.json", "--log", "log.csv", *flags, code=3).out)
    alarm = 99 - int(value(first, "--since").removeprefix("case"))
    table(range(40))
    cli(*first)
    new = Calibration.load("c-2.json")
    assert (new.groups, new.scores["1"]) == (("a",), scores({*range(alarm + 1, 40)} - {30}))
    table(range(42))
    cli(*second)
    table(range(44))
    assert "1 new case will not be watched: case57" in cli(*second).err
    assert watched("log-2.csv") == ["case59", "case58", "case56"]


def test_the_folds_of_a_cross_validation_become_members(cli):
    calibrate(map(case, range(100, 130)), tau=1, folds=[0, 1] * 15, fold="all").save("c.json")
    add(range(30), sides=("fold_0", "truth"))
    add(range(30), sides=["fold_1"])
    watch = "monitor", "c.json", "fold_0", "truth", "--log", "log.csv"
    first, second = printed(cli(*watch, "--members", "fold_0", "fold_1", code=3).out)
    alarm = int(value(first, "--since").removeprefix("case"))
    cli(*first)
    new = Calibration.load("c-2.json")
    assert (new.members, new.scores["1"]) == (1, scores(range(alarm + 1, 30)))
    assert "No alarm" in cli(*second).out


def test_after_an_alarm_without_truths(cli):
    add(range(20), sides=["pred"])
    first, second = printed(cli("monitor", "c.json", "pred", "--log", "log.csv", code=3).out)
    alarm = int(value(first, "--since").removeprefix("case"))
    add(range(20))
    cli(*["truth" if word == "TRUTH" else word for word in first])
    assert Calibration.load("c-2.json").scores["1"] == scores(range(alarm + 1, 20))
    add([20], sides=["pred"])
    cli(*second)
    assert watched("log-2.csv") == ["case20"]


def test_the_keywords_go_by_names_or_an_order():
    add(range(30))
    options = {"tau": 1, "alpha": 0.2}
    new = calibrate(files(reversed(range(25))), since="case9", **options)
    assert new.scores["1"] == scores(range(10, 25))
    backwards = calibrate(files(range(25)), since="case9", order=range(0, -25, -1), **options)
    assert backwards.scores["1"] == scores(range(9))
    in_memory = calibrate(map(case, range(25)), since="pair 9", **options)
    assert in_memory.scores == new.scores

    for listed in (range(30), range(15, 30)):
        found = monitor(new, files(listed), since="case9", log="log.csv").to_dict()
        assert found["watched"][0]["over_time"]["case"] == [f"case{n}" for n in range(25, 30)]
    # After a second alarm, the cases that were left out stay so.
    add(range(30, 35))
    third = calibrate(files(range(35)), since="case27", since_log="log.csv", **options)
    assert third.scores["1"] == scores(range(28, 35))


def test_an_earlier_case_that_is_broken_or_was_moved_stays_out(cli):
    add(range(20))
    cli(*WATCH, code=3)
    Path("truth/case1.npy").write_text("half")
    Path("pred/case2.npy").unlink()
    for side in ("pred", "truth"):
        Path(side, "old").mkdir()
        shutil.move(Path(side, "case3.npy"), Path(side, "old"))
    since = "--since", "case9", "--since-log", "log.csv"
    cli("calibrate", "pred", "truth", "-o", "new.json", "--tau", "1", *since)
    assert Calibration.load("new.json").scores["1"] == scores(range(10, 20))


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--since case07.npy", "The nearest are case7"),
        ("--since case77 --since-log log.csv", "log.csv has that name"),
        ("--since-log log.csv", "needs --since CASE"),
        ("--since case3 --since-log sorted.csv", "edited or sorted"),
        ("--since case3 --order day", "neither a column"),
    ],
)
def test_a_since_that_cannot_be_placed_is_refused(flags, expected, cli):
    add(range(10))
    cli(*WATCH)
    head, *lines = Path("log.csv").read_text().splitlines()
    Path("sorted.csv").write_text("\n".join([head, *reversed(lines)]))
    for command in (("calibrate", "pred", "truth", "-o", "new.json"), (*WATCH[:-1], "new.csv")):
        assert expected in cli(*command, *flags.split(), code=2).err
    assert not [*Path().glob("new.*")]


def test_a_since_that_would_do_nothing_or_leave_nothing_is_refused(cli):
    add(range(10))
    cli(*WATCH)
    assert "already watches case3" in cli(*WATCH, "--since", "case3", code=2).err
    with pytest.raises(ConsemaError, match="no labelled case is left"):
        calibrate(files(range(10)), since="case9")
    with pytest.raises(ConsemaError, match="only serves --since"):
        calibrate(files(range(10)), order=range(10))


OTHER_OPTIONS = {
    "intervals": {"intervals": ["volume", "dice"]},
    "named labels": {"labels": {"whole": [1, 2], "one": 1}, "ignore": [9], "alpha": 0.25},
    "truth labels": {"labels": {"one": 1}, "truth_labels": {"one": [1, 2]}, "background": 0},
}
QUICK = (
    "intervals",
    "array",
    "negative",
    "hybrid",
    "risk",
    "both scaled",
    "found lesions",
    *OTHER_OPTIONS,
)


@pytest.mark.filterwarnings("ignore::monai_consema.ConsemaWarning")
@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else slow(name) for name in VARIANTS | OTHER_OPTIONS if name != "auto"],
)
def test_the_printed_command_calibrates_as_the_first_one_did(name, cli):
    pairs = variant_pairs(name, 21)
    cohorts.write_cohort(Path(), pairs)
    listed = [(path, Path("truth", path.name)) for path in sorted(Path("pred").iterdir())]
    old = calibrate(listed[1:], **(VARIANTS | OTHER_OPTIONS)[name])
    old.save("c.json")
    result = monitor(old, listed[:1], log="log.csv")
    # As if the first case had raised an alarm.
    vars(result)["alarm_case"] = "case00"
    command, _ = next_commands(parse(WATCH), result, Manifest([]))
    cli(*shlex.split(command)[1:])
    assert Calibration.load("c-2.json").to_dict() == old.to_dict()
