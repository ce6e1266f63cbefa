"""The options of a survey, besides those that it passes to each observation."""

from pydantic import Field

from lowcount.core.base.options import Options


class SurveyOptions(Options):
    """How to go through an archive."""

    concurrency: int = Field(default=2, ge=1)
    """Observations in work at once."""
    limit: int | None = Field(default=None, ge=1)
    """Do at most this many observations, and leave the rest to the next run."""
    settle: float = Field(default=0, ge=0)
    """Leave files that changed less than this many seconds ago to the next run."""
    exposure_pattern: str = "*exposure*,*expmap*,*expcube*,*expo*,*exp*,*_ex.*"
    """Names of exposure maps. The words in place of * must be those of the counts' name."""
    background_pattern: str = "*background*,*bkgmap*,*bkg*,*bgd*"
    """Names of background maps, likewise. An empty pattern matches nothing."""
    mask_pattern: str = "*mask*,*detmask*"
    """Names of masks, likewise."""
    psf_pattern: str = ""
    """Names of PSF files, likewise, such as *psf*. By default none is looked for."""
