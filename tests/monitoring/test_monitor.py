import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

from monai_consema import Calibration, ConsemaError, calibrate, monitor
from monai_consema.files.locks import locked
from tests import cohorts, oracle
from tests.variants import VARIANTS, variant_pairs

pytestmark = pytest.mark.filterwarnings("ignore:.*the very masks of a")

SAMPLES = Path(__file__).parents[1] / "samples"


def case(number, *, harder=0, larger=0):
    """Label 1 stays as it is. Label 2 may miss more, or be predicted larger."""
    rng = np.random.default_rng(number)
    pred, truth = np.zeros((2, 5, 70), np.uint8)
    for value, more in [(1, (0, 0)), (2, (larger, harder))]:
        length, gap = rng.integers(1, 16, 2) + more
        pred[2 * value - 1, :length], truth[2 * value - 1, : length + gap] = value, value
    return pred, truth


CALIBRATING = [case(number) for number in range(1000, 1060)]


def add(numbers, name="case{}", **how):
    for number in numbers:
        for side, mask in zip(("pred", "truth"), case(number, **how), strict=True):
            cohorts.save(Path(side, f"{name.format(number)}.nii.gz"), mask)


def lines(log="log.csv", label="2"):
    return [
        row for row in csv.DictReader(Path(log).read_text().splitlines()) if row["label"] == label
    ]


@pytest.fixture(autouse=True)
def run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calibrate(CALIBRATING).save("c.json")

    def drift_test(*flags, sides=("pred", "truth"), log="log.csv", code=0):
        return cli("monitor", "c.json", *sides, "--log", log, *flags, code=code)

    return drift_test


def test_a_growing_folder_until_the_alarm_and_after(run):
    outputs = "--json", "m.json", "--report", "m.html"
    add(range(2, 12))
    assert "No alarm" in run(*outputs).out
    before = Path("log.csv").read_text()
    add([1, *range(12, 30)], harder=20)
    said = " ".join(run(*outputs, code=3).out.split())
    assert Path("log.csv").read_text().startswith(before)

    order = [*range(2, 12), 1, *range(12, 30)]
    pairs = [case(number, harder=20 * (number not in range(2, 12))) for number in order]
    scores = [oracle.score(pred == 2, truth == 2) for pred, truth in pairs]
    assert [(row["case"], float(row["score"])) for row in lines()] == [
        (f"case{number}", score) for number, score in zip(order, scores, strict=True)
    ]
    found = json.loads(Path("m.json").read_text())
    first, second = found["watched"]
    assert (found["alarm"], found["n_new"], found["threshold"], first["alarm"]) == (
        True,
        19,
        40,
        None,
    )
    held = np.less_equal(scores, Calibration.load("c.json").margins["2"])
    assert second["over_time"]["coverage"] == pytest.approx(held.cumsum() / np.arange(1, 30))
    raised = second["over_time"]["case"][np.argmax(np.array(second["over_time"]["evidence"]) >= 40)]
    assert second["alarm"] == {"case": raised, "likely_start": "case1", "coverage_since_start": 0}
    for text in (said, Path("m.html").read_text()):
        assert f"label 2: cases need larger margins. The alarm was raised at {raised}, and" in text
        assert "likely began at case1." in text
        assert "What to do" in text

    add(range(30, 50))
    assert f"raised at {raised}" in " ".join(run(code=3).out.split())
    shutil.rmtree("pred"), add([50])
    assert "of which 1 new" in run(code=3).out


def test_low_coverage_without_an_alarm_is_pointed_out(run):
    for number in range(30):
        add([number], harder=15 * (number % 7 == 6))
    said = " ".join(run().out.split())
    share = np.mean([float(row["covered"]) for row in lines()])
    assert f"But coverage so far is {share:.1%} for label 2" in said


def test_runs_in_steps_and_the_function_give_the_log_of_one_run(run):
    for numbers in ([1], [2, 3], [], range(4, 12)):
        add(numbers)
        run()
    run(log="once.csv")
    assert Path("once.csv").read_text() == Path("log.csv").read_text()
    pairs = [(path, Path("truth", path.name)) for path in Path("pred").iterdir()]
    result = monitor(Calibration.load("c.json"), pairs, log="once.csv")
    assert (result.alarm, result.size, result.new) == (False, 11, 0)
    assert (
        result.to_dict()["watched"]
        == monitor(Calibration.load("c.json"), pairs).to_dict()["watched"]
    )


def test_a_prediction_waits_for_its_truth_and_a_bad_case_stops_the_run(run):
    add(range(5))
    Path("truth/case1.nii.gz").unlink()
    assert "Waiting for a truth: 1 prediction" in " ".join(run().out.split())
    add([1, 5])
    Path("truth/case5.nii.gz").write_text("half")
    assert "case5" in run(code=2).err
    assert len(lines()) == 4
    for _ in range(2):
        assert "left out 1 case" in run("--skip-bad-cases").err
    add([5])
    run()
    assert [row["case"][4:] for row in lines()] == list("023415")


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["10", "-1.5", "9"], "120"),
        (["2026-02-01", "2026-01-15", "2026-1-20"], "120"),
        (["01/02/2026", "15/01/2026", "20/01/2026"], "year first"),
        (["1 Feb 2026", "15 Jan 2026", "20 Jan 2026"], "year first"),
        (["2026-Apr-01", "2026-Jan-01", "2026-Feb-01"], "no sure order"),
        (["2026-01-01T12:00Z", "2026-01-01T13:00+05:00", "2026-01-01T09:00Z"], "120"),
        (["1", "", "2"], "has no when"),
    ],
)
def test_the_order_of_a_column(values, expected, run):
    add(range(3))
    rows = (f"pred/case{n}.nii.gz,truth/case{n}.nii.gz,{value}" for n, value in enumerate(values))
    Path("t.csv").write_text("\n".join(["pred,truth,When", *rows]))
    said = run("--cases", "t.csv", "--order", "when", sides=(), code=0 if expected.isdigit() else 2)
    assert expected in (said.err if said.code else "".join(row["case"][4:] for row in lines()))


def test_a_subject_counts_once_whenever_its_cases_come(run):
    add([0], "patient7_frame{}", harder=20)
    run()
    add(range(1, 12), "patient7_frame{}", harder=20)
    run()
    add(range(12, 15), "patient{}_frame0")
    run()
    assert [row["counted"] for row in lines()] == ["1", *["0"] * 11, *["1"] * 3]
    run("--independent", log="each.csv", code=3)


def test_a_case_whose_name_changes_as_the_folder_grows_counts_once(run):
    for number in range(2):
        for side, mask in zip(("pred", "truth"), case(number), strict=True):
            cohorts.save(Path(side, f"p{number}", "result.nii.gz"), mask)
        run()
    assert len(lines()) == 2


def test_a_case_counts_once_though_it_is_moved_or_a_pattern_renames_it(run):
    add(range(3), "{:03d}_scan")
    run()
    Path("log.csv").chmod(0o600)
    add([3], "{:03d}_scan")
    run(sides=["pred/{id}_scan.nii.gz", "truth/{id}_scan.nii.gz"])
    assert Path("log.csv").stat().st_mode & 0o777 == 0o600
    Path("log.csv").write_text(Path("log.csv").read_text().replace("\n003,", "\n3,"))
    for side in ("pred", "truth"):
        Path(side, "done").mkdir()
        Path(side, "000_scan.nii.gz").rename(Path(side, "done/000_scan.nii.gz"))
    run()
    assert len(lines()) == 4


def test_another_case_under_a_logged_name_is_an_error(run):
    add(range(20), harder=20)
    run(code=3)
    for side, mask in zip(("pred", "truth"), case(99), strict=True):
        cohorts.save(Path("other", side, "case1.nii.gz"), mask)
    said = run(sides=["other/pred", "other/truth"], code=2).err
    assert "other masks under this name" in said
    assert "already holds an ALARM" in said


def test_empty_folders_and_cases_that_do_not_count(run):
    Path("truth").mkdir()
    cohorts.save(Path("pred/case0.nii.gz"), case(0)[0])
    assert "Waiting for a truth: 1" in " ".join(run().out.split())
    cohorts.save(Path("truth/case0.nii.gz"), case(0)[1] % 2)
    assert "nothing was tested for label 2" in run().out
    add(range(1, 20), harder=20)
    run(code=3)
    for path in [*Path().glob("*/case*")]:
        path.unlink()
    run(code=3)


def test_a_changed_file_is_not_scored_again_in_silence(run):
    add(range(3))
    run()
    cohorts.save(Path("truth/case1.nii.gz"), np.random.default_rng(0).integers(0, 3, (5, 70), "u1"))
    assert "not scored again: case1" in run().err
    calibration = Calibration.load("c.json")
    monitor(calibration, [case(0), case(1)], log="arrays.csv")
    with pytest.raises(ConsemaError, match="pass all of them"):
        monitor(calibration, [case(2)], log="arrays.csv")


def test_a_change_is_noticed_whatever_the_files_times_say(run):
    add(range(3))
    run()
    cohorts.save(Path("pred/case1.nii.gz"), case(9)[0])
    # As after a copy of the log, or on a server whose clock is ahead.
    os.utime("log.csv", (2**32, 2**32))
    assert "not scored again: case1" in run().err


@pytest.mark.parametrize("suffix", [".mhd", ".nhdr", ".hdr"])
def test_a_change_is_noticed_in_the_voxels_beside_a_header(suffix, run):
    def write(side, mask):
        Path(side).mkdir(exist_ok=True)
        sitk.WriteImage(sitk.GetImageFromArray(mask), f"{side}/case1{suffix}")
        return Path(f"{side}/case1{suffix}").read_bytes()

    write("pred", case(1)[0])
    header = write("truth", case(1)[1])
    run()
    assert "have changed" not in run().err
    assert write("truth", case(1, harder=5)[1]) == header
    assert "not scored again: case1" in run().err


def test_an_alarm_says_if_the_order_came_from_names(run):
    """The hard half of the calibration's own mix sorts last by name, but not by date."""
    numbers = sorted(range(60), key=lambda n: oracle.score(*(side == 2 for side in case(n))))
    rows = []
    for place, number in enumerate(numbers):
        add([number], f"case{place}")
        rows.append(f"pred/case{place}.nii.gz,truth/case{place}.nii.gz,{number},7")
    Path("t.csv").write_text("\n".join(["pred,truth,day,year", *rows]))

    def says_so(log, *order, code=3):
        outputs = "--json", "m.json", *(() if order else ("--report", "m.html"))
        said = run("--cases", "t.csv", *order, *outputs, sides=(), log=log, code=code).out
        in_json = json.loads(Path("m.json").read_text())["order_from_names"]
        assert in_json == ("came from their names" in " ".join(said.split()))
        return in_json

    assert says_so("names.csv")
    assert "came from their names" in Path("m.html").read_text()
    assert says_so("names.csv", "--order", "day")
    assert says_so("ties.csv", "--order", "year")
    assert not says_so("days.csv", "--order", "day", code=0)
    in_memory = monitor(Calibration.load("c.json"), map(case, numbers)).to_dict()
    assert (in_memory["alarm"], in_memory["order_from_names"]) == (True, False)


def test_the_log_belongs_to_one_calibration_and_its_order_is_final(run):
    add(range(4))
    run()
    log, head_and_lines = Path("log.csv"), Path("log.csv").read_text().splitlines()
    head, *rest = head_and_lines
    assert "with truths" in run(sides=["pred"], code=2).err
    for edited in (rest[::-1], rest[2:], [rest[0].replace(",1,1,", ",1,0,", 1), *rest[1:]]):
        log.write_text(text := "\n".join([head, *edited]))
        assert "edited or sorted" in run("--overwrite", code=2).err
        assert log.read_text() == text

    # As a spreadsheet saves it, with a column of notes.
    saved = [f"{line},note {n}".replace(",", ";") for n, line in enumerate(head_and_lines)]
    log.write_text("\r\n".join(saved), "utf-8-sig")
    add([4])
    run()
    assert [row["note 0"] for row in lines()] == ["note 2", "note 4", "note 6", "note 8", ""]
    with locked(Path(".log.csv.lock"), 0, "busy"):
        assert "another monitor" in run(code=2).err
    calibrate(CALIBRATING, alpha=0.2).save("c.json")
    assert "another calibration" in run(code=2).err


def test_no_other_file_is_written_over(run):
    add(range(2))
    Path("mine.csv").write_text("a,b\n1,2\n")
    assert "no log of monitor" in run(log="mine.csv", code=2).err
    assert "exists already" in run("--json", "mine.csv", code=2).err
    assert "is an input" in run(log="c.json", code=2).err
    assert Path("mine.csv").read_text() == "a,b\n1,2\n"


def test_without_truths_it_says_only_that_predictions_have_changed(run):
    add(range(10), harder=20)
    assert "no test of coverage" in run(sides=["pred"]).out
    add(range(10, 25), larger=20)
    said = " ".join(run("--report", "m.html", sides=["pred"], code=3).out.split())
    assert "predictions have changed" in said
    assert "label 2: larger predictions" in said
    assert "promise" not in said
    assert "data:image/png" in Path("m.html").read_text()


def test_empty_predictions_and_doubts_are_watched_too():
    pairs = [cohorts.soft_pair(seed) for seed in range(60)]
    calibration = calibrate(pairs[:40], threshold=0.5)
    new = [soft for soft, _ in pairs[40:]]

    def alarms(preds):
        watched = monitor(calibration, preds).to_dict()["watched"]
        return {(own["measure"], own["direction"]) for own in watched if own["alarm"]}

    assert alarms(new) == alarms([soft >= 0.5 for soft in new]) == set()
    assert alarms([np.where(soft >= 0.5, 0.99, 0) for soft in new]) == {("doubt", "down")}
    assert alarms([soft / 4 for soft in new]) == {("volume", "down"), ("doubt", "up")}


@pytest.mark.parametrize("sample", ["calibration_v1.json", "calibration_v2.json"])
def test_an_older_file_must_have_truths(sample, run, cohort):
    shutil.copy(SAMPLES / sample, "c.json")
    assert "must have truths" in run(sides=["pred"], code=2).err
    assert "No alarm" in run().out


@pytest.mark.parametrize("name", [name for name in VARIANTS if name != "auto"])
def test_the_calibration_cases_have_their_own_scores_under_every_variant(name):
    pairs = variant_pairs(name)
    calibration = calibrate(pairs, **VARIANTS[name])
    drift_test = monitor(calibration, pairs).drift_tests[0]
    assert sorted(drift_test.series.values) == pytest.approx(drift_test.series.reference)
    assert drift_test.coverage() >= 1 - calibration.alpha


def test_groups_review_and_healthy_cases(run):
    who = {"groups": ["a\n", "b"] * 30, "doubt": range(60)}
    calibration = calibrate(CALIBRATING, review=0.2, **who)
    pairs = [case(number, harder=20) for number in range(40)]
    pairs[1] = pairs[1][0], pairs[1][1] % 2
    new = {"groups": ["a\n", "b"] * 20, "doubt": [99, 0] * 20, "log": "log.csv"}
    for _ in range(2):
        watched = monitor(calibration, pairs, **new).to_dict()["watched"]
        found = {(own["label"], own["group"]): (own["n"], bool(own["alarm"])) for own in watched}
        assert found == {
            ("1", "a\n"): (0, False),
            ("1", "b"): (20, False),
            ("2", "a\n"): (0, False),
            ("2", "b"): (19, True),
        }


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"risk": True}, {"joint": True}, {"subjects": True}])
def test_false_alarms_are_rare_from_masks_to_verdict(options):
    alarms = []
    for first in range(0, 10_000, 500):
        pairs = [
            case(first + n // 2 * 2 if "subjects" in options else first + n) for n in range(300)
        ]
        who = [
            {"subjects": [n // 2 for n in own]} if "subjects" in options else {}
            for own in (range(100), range(100, 300))
        ]
        calibration = calibrate(pairs[:100], **options | who[0])
        for cases in (pairs[100:], [pred for pred, _ in pairs[100:]]):
            alarms.append(monitor(calibration, cases, **who[1]).alarm)
    assert np.mean(alarms) <= 0.05
