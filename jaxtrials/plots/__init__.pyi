from .assumptions import sensitivity as sensitivity
from .curves import (
    kaplan_meier as kaplan_meier,
    survival as survival,
    survival_gain as survival_gain,
)
from .forests import forest as forest
from .planning import (
    imbalance as imbalance,
    patients_needed as patients_needed,
    power as power,
    precision as precision,
)
from .randomised import arms as arms, calibration as calibration, residuals as residuals, roc as roc
from .replicates import bootstrap as bootstrap
from .response import cutoff as cutoff
from .searching import search as search, u_functions as u_functions
