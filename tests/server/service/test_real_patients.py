import csv
import json

from cohorts import STUDY, write_clinic, write_person
from parties import Lab, Page, command

CLINICS = {
    "North": ((8, 4), [1, 1, 1, 1, 1]),
    "East": ((4, 8), [2, 1, 0.6, 1, 1.5]),
    "West": ((0, 5), [0.5, 1.5, 1, 1, 0.7]),
}


def test_three_clinics_with_patient_lists_finish_a_study_and_judge_new_people(tmp_path):
    with Lab(tmp_path) as lab:
        for n, (name, (sizes, gains)) in enumerate(CLINICS.items()):
            lab.join(name, write_clinic(tmp_path / name, *sizes, first=100 * n + 1, gains=gains))
            lab.start_site(name)
        path, study = lab.study(**STUDY, federation={"rounds": 12})
        process = lab.start(path, "--quorum", 3)
        assert process.wait(240) == 0, process.said()
        status = command("server", "status", lab.path)

    results = json.loads((lab.results(study) / "results.json").read_text())
    scores = results["cross_validation"]
    assert results["level"] == "subject" and scores["harmonised"]
    assert (
        scores["people"] >= 20
        and scores["within_site_auc"] > 0.9
        and scores["balanced_accuracy"] > 0.9
    )
    assert results["site_alone"]["balanced_accuracy"] > 0.65
    report = Page((lab.results(study) / "report.html").read_text()).text
    assert all("knowing only a person's site" in text for text in (report, status, process.said()))
    for name, (_, gains) in CLINICS.items():
        own = lab.homes[name].path / "results" / study.hash[:16]
        assert (own / "model.safetensors").read_bytes() == (
            lab.results(study) / "model.safetensors"
        ).read_bytes()
        assert ("age alone" in Page((own / "report.html").read_text()).text) == (name != "West")
        for n in (0, 1):
            write_person(tmp_path / f"new-{name}/N{n}.edf", 900 + n, 25 * n, gains=gains)
        said = command(
            "site",
            "predict",
            own / "model.safetensors",
            tmp_path / f"new-{name}",
            "--out",
            tmp_path / "out.csv",
        )
        rows = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
        assert [row["label"] for row in rows] == [
            "control",
            "epilepsy",
        ] and f"recordings of {name}" in said
