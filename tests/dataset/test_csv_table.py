import pytest

from monai_consema import ConsemaError
from monai_consema.dataset.sources.csv_table import read_manifest

PLAIN = "case,pred,truth\nZoë,p/Zoë.nii,y/1.nii\n007,p/b.nii,y/2.nii\n"
SAVED = {
    **{
        code: PLAIN.encode(code)
        for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "mac_roman")
    },
    **{repr(mark): PLAIN.replace(",", mark).encode() for mark in (";", "\t", " , ")},
    **{repr(end): PLAIN.replace("\n", end).encode() for end in ("\r\n", "\r", "\n,,\n", ",,\n")},
    "sep line": ("sep=;\n" + PLAIN.replace(",", ";")).encode(),
    "title": ("My cases, 2026,\n\n" + PLAIN).encode(),
    "capitals": PLAIN.replace("case,pred,truth", "Case,PRED,Truth ").encode(),
    "backslashes": PLAIN.replace("/", "\\").encode(),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in PLAIN.split()).encode(),
}


@pytest.fixture
def read(tmp_path):
    for name in ("p/Zoë.nii", "p/b.nii", "y/1.nii", "y/2.nii"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()

    def run(content, with_truth=True, **options):
        (tmp_path / "cases.csv").write_bytes(content)
        return read_manifest(tmp_path / "cases.csv", with_truth=with_truth, **options)[0]

    return run


@pytest.mark.parametrize("form", SAVED)
def test_however_it_was_saved(form, read, tmp_path):
    listed = read(SAVED[form])
    assert not listed.problems
    assert [(case.id.name, case.pred, case.truth) for case in listed.cases] == [
        ("Zoë", tmp_path / "p/Zoë.nii", tmp_path / "y/1.nii"),
        ("007", tmp_path / "p/b.nii", tmp_path / "y/2.nii"),
    ]


def test_a_path_that_no_system_allows_is_only_a_missing_file(read):
    (row,) = read(b"pred,truth\np/b.nii\0,y/1.nii\n").cases
    assert not row.pred.exists()


def test_default_names_take_as_many_folders_as_they_need(read):
    listed = read(b"pred,truth\na/1/pred.nii,x\nb/1/pred.nii,y\nc/2_seg.nii,z\n")
    assert [case.id.name for case in listed.cases] == ["a_1_pred", "b_1_pred", "2"]


def test_a_repeated_row_counts_once_and_an_empty_cell_is_listed(read):
    listed = read((PLAIN + "007,p/b.nii,y/2.nii\nc,,y/3.nii\nd,p/d.nii,\n").encode())
    assert len(listed.cases) == 2
    assert listed.problems[0].endswith("cases.csv: line 5 has no pred")
    assert [row.id.name for row in listed.unlabelled] == ["d"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"a,b\n1,2\n", {}, "columns pred, truth"),
        (b"pred,truth\n", {}, "no cases"),
        (b"PK\x03\x04", {}, "workbook"),
        (b"pred,truth,pred\na,b,c\n", {}, "two columns"),
        (b"pred,truth\na,b,c\n", {}, "line 2 has more cells"),
        (b"case,pred,truth\n../up,a,b\n", {"with_truth": False}, "line 2.*file name"),
        (b"case,pred,truth\n/root,a,b\n", {"with_truth": False}, "file name"),
        (b"case,pred,truth\nA,a,b\na,c,d\n", {}, "lines 2 and 3"),
        (PLAIN.encode(), {"group": "site"}, "pred, truth, site"),
        (b"pred,truth,who\na,b,P1\nc,d,p1\n", {"subject": "who"}, "one subject"),
    ],
)
def test_unclear_tables_are_refused(content, options, message, read):
    with pytest.raises(ConsemaError, match=f"cases.csv.*{message}"):
        read(content, **options)


def test_paths_in_an_unknown_code_page_get_the_advice(read):
    with pytest.raises(ConsemaError, match="UTF-8"):
        read("pred,truth\np/Иван.nii,y/1.nii".encode("cp1251"))
