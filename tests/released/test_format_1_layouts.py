"""A store that the first release wrote, with all that is laid out differently today.

It has r and R as folders, Series with a dimension each, units that xarray takes for a calendar,
units that were dropped, and a point that failed for its length and its text. Never make it again.
"""

import shutil
from pathlib import Path

import numpy as np

import sweep

FOLDER = Path(__file__).with_name("format_1_layouts")


def test_it_opens_resumes_and_extends_with_its_own_names(project):
    shutil.copytree(FOLDER, project.folder, dirs_exist_ok=True)
    opened = sweep.open(project.store)
    assert opened["status"].values.tolist() == [[1], [5]]
    assert opened["exit"].sel(r=1).item() == 1.5
    project.run("--retry-failed")
    assert project.open()["verdict"].values.tolist() == [[""], ["yes"]]
    project.write("study.toml", (FOLDER / "study.toml").read_text().replace("2]", "2, 3]"))
    assert "Solved 1 in" in project.run().stdout
    stored = project.open().sel(R=10)
    assert stored["prey"].sel(prey_dim_0=0).values.tolist() == [1, 2, 3]
    assert stored["hunters"].sel(hunters_dim_0=0.5).values.tolist() == [1, 2, 3]
    assert stored["echo"].sel(lag=np.timedelta64(36, "h")).values.tolist() == [1, 2, 3]
    assert stored["depth"].attrs["units"] == "m"
    assert stored["path_dim_0_length"].values.tolist() == [1, 2, 3]
    assert stored["path"].sum("path_dim_0").values.tolist() == [0, 1, 3]
