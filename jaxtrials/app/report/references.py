"""The works that a paragraph of methods may cite."""

import re

# By the authors and the year as a sentence gives them.
_WORKS = {
    ("Bell and McCaffrey", 2002): (
        "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression "
        "with multi-stage samples. Survey Methodology 28, 169-181."
    ),
    ("Calonico, Cattaneo and Titiunik", 2014): (
        "Calonico S, Cattaneo MD, Titiunik R (2014). Robust nonparametric confidence intervals "
        "for regression-discontinuity designs. Econometrica 82, 2295-2326."
    ),
    ("Chernozhukov et al.", 2018): (
        "Chernozhukov V, et al. (2018). Double/debiased machine learning for treatment and "
        "structural parameters. The Econometrics Journal 21, C1-C68."
    ),
    ("Finkelstein, Levin and Robbins", 1996): (
        "Finkelstein MO, Levin B, Robbins H (1996). Clinical and prophylactic trials with assured "
        "new treatment for those at greater risk: I. A design proposal; II. Examples. American "
        "Journal of Public Health 86, 691-695 and 696-705."
    ),
    ("Levin, Robbins and Zhang", 2002): (
        "Levin B, Robbins H, Zhang C-H (2002). Mathematical aspects of estimating two treatment "
        "effects and a common variance in an assured allocation design. Journal of Statistical "
        "Planning and Inference 108, 255-262."
    ),
    ("Newcombe", 1998): (
        "Newcombe RG (1998). Interval estimation for the difference between independent "
        "proportions: comparison of eleven methods. Statistics in Medicine 17, 873-890."
    ),
    ("Owen and Varian", 2020): (
        "Owen AB, Varian H (2020). Optimizing the tie-breaker regression discontinuity design. "
        "Electronic Journal of Statistics 14, 4004-4027."
    ),
    ("Robbins and Zhang", 1989): (
        "Robbins H, Zhang C-H (1989). Estimating the superiority of a drug to a placebo when all "
        "and only those patients at risk are treated with the drug. Proceedings of the National "
        "Academy of Sciences USA 86, 3003-3005."
    ),
    ("Stefanski and Boos", 2002): (
        "Stefanski LA, Boos DD (2002). The calculus of M-estimation. The American Statistician "
        "56, 29-38."
    ),
    ("Trochim and Cappelleri", 1992): (
        "Trochim WMK, Cappelleri JC (1992). Cutoff assignment strategies for enhancing randomized "
        "clinical trials. Controlled Clinical Trials 13, 190-212."
    ),
}


def cited_in(text: str) -> list[str]:
    """Return the reference of each work that the text cites."""
    return [
        reference
        for (authors, year), reference in _WORKS.items()
        if re.search(rf"{re.escape(authors)}(?:'s)? \(?{year}", text)
    ]
