import pytest

from lowcount.core.run.survey_options import SurveyOptions
from lowcount.core.survey.pairing import pair


@pytest.mark.parametrize(
    ("counts", "role", "map_name"),
    [
        ("obs1.fits", "exposure", "obs1_exp.fits"),
        ("a_mos1_img.fits", "exposure", "a_mos1_expmap.fits"),
        ("gc_counts_cube.fits.gz", "exposure", "gc_exposure_cube.fits.gz"),
        ("gc_counts_cube.fits.gz", "background", "gc_background_cube.fits.gz"),
        ("broad_thresh.img", "exposure", "broad_thresh.expmap"),
        ("P01M1S001IMAGE_8000.FTZ", "exposure", "P01M1S001EXPMAP8000.FTZ"),
        ("EX_Hya_sk.img", "exposure", "EX_Hya_ex.img"),
        ("sw1_pc_cl.evt.gz", "exposure", "sw1_pc_ex.img.gz"),
        ("7/anything.npy", "exposure", "7/EXPOSURE.FITS"),
        ("mos1_exp1_evts.fits", "mask", "mos1_exp1-mask.fits"),
    ],
)
def test_a_map_is_paired_and_is_no_observation(counts, role, map_name):
    pairing = pair([counts, map_name], SurveyOptions())
    assert (pairing.observations, pairing.unpaired) == ({counts: {role: [map_name]}}, [])


@pytest.mark.parametrize(
    ("counts", "map_name"),
    [
        ("obs10.fits", "obs1_exp.fits"),
        ("obs_2_1.fits", "obs_1_2_exp.fits"),
        ("a/obs1.fits", "b/obs1_exp.fits"),
        ("obs2.fits", "exp_obs1.fits"),
        ("g1.9+0.3.fits", "g1.9-0.3_exp.fits"),
    ],
)
def test_another_observations_map_is_not_taken(counts, map_name):
    pairing = pair([counts, map_name], SurveyOptions())
    assert (pairing.observations, pairing.unpaired) == ({counts: {}}, [map_name])


def test_the_patterns_can_be_changed():
    options = SurveyOptions(exposure_pattern="*.vig.fits", background_pattern="")
    assert pair(["a.fits", "a.vig.fits", "a_bkg.fits"], options).observations == {
        "a.fits": {"exposure": ["a.vig.fits"]},
        "a_bkg.fits": {},
    }
