import pandas as pd
import pytest

pytest.importorskip("skfem")

from case_studies import sigma_meshes as study


def test_sigma_star_follows_the_mesh_only_with_noise_at_the_nodes(tmp_path):
    study.main(["--quick", "--out", str(tmp_path)])
    coarse, fine = pd.read_csv(tmp_path / "meshes.csv").to_dict("records")
    assert fine["σ* at the nodes"] > 1.4 * coarse["σ* at the nodes"]
    assert fine["σ* in modes"] == pytest.approx(coarse["σ* in modes"], rel=0.15)


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_sigma_is_sampled_on_four_thousand_nodes(tmp_path):
    (row,) = study.run(study.SIDES[-1:], tmp_path).to_dict("records")
    assert row["divergences"] == 0
    assert row["ess_bulk"] > 400
    assert row["trace, MB"] < 50
