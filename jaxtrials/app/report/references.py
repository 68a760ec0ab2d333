"""The works that a report can cite, and finding which of them a text does."""

import re

# Add only a work whose details you have seen.
_WORKS = (
    "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression "
    "with multi-stage samples. Survey Methodology 28, 169-181.",
    'Blackwelder WC (1982). "Proving the null hypothesis" in clinical trials. Controlled '
    "Clinical Trials 3, 345-353.",
    "Calonico S, Cattaneo MD, Titiunik R (2014). Robust nonparametric confidence intervals "
    "for regression-discontinuity designs. Econometrica 82, 2295-2326.",
    "Cappelleri JC, Trochim WMK (1995). Ethical and scientific features of cutoff-based "
    "designs of clinical trials. Medical Decision Making 15, 387-394.",
    "Chernozhukov V, et al. (2018). Double/debiased machine learning for treatment and "
    "structural parameters. The Econometrics Journal 21, C1-C68.",
    "Cochran WG (1954). The combination of estimates from different experiments. Biometrics "
    "10, 101-129.",
    "Finkelstein MO, Levin B, Robbins H (1996). Clinical and prophylactic trials with assured "
    "new treatment for those at greater risk: I. A design proposal; II. Examples. American "
    "Journal of Public Health 86, 691-695 and 696-705.",
    "Kaplan EL, Meier P (1958). Nonparametric estimation from incomplete observations. Journal "
    "of the American Statistical Association 53, 457-481.",
    "Levin B, Robbins H, Zhang C-H (2002). Mathematical aspects of estimating two treatment "
    "effects and a common variance in an assured allocation design. Journal of Statistical "
    "Planning and Inference 108, 255-262.",
    "Mantel N (1966). Evaluation of survival data and two new rank order statistics arising in "
    "its consideration. Cancer Chemotherapy Reports 50, 163-170.",
    "Newcombe RG (1998). Interval estimation for the difference between independent "
    "proportions: comparison of eleven methods. Statistics in Medicine 17, 873-890.",
    "Robbins H, Zhang C-H (1989). Estimating the superiority of a drug to a placebo when all "
    "and only those patients at risk are treated with the drug. Proceedings of the National "
    "Academy of Sciences USA 86, 3003-3005.",
    "Stefanski LA, Boos DD (2002). The calculus of M-estimation. The American Statistician "
    "56, 29-38.",
)


def cited_in(text: str) -> list[str]:
    """Return the reference of each work that the text cites."""
    return [reference for reference in _WORKS if re.search(_citation_pattern(reference), text)]


def _citation_pattern(reference: str) -> str:
    """Return a pattern for "Bell and McCaffrey 2002", or for "Bell and McCaffrey's (2002"."""
    authors, _, rest = reference.partition(" (")
    year = rest[:4]
    surnames = re.sub(r" [A-Z-]+\b", "", authors).replace(", et al.", " et al.")
    in_sentence = " and ".join(surnames.rsplit(", ", 1))
    return rf"{re.escape(in_sentence)}(?:'s)? \(?{year}"
