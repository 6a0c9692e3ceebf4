"""The numbers that the paper prints. README.md in this folder credits them."""

from pathlib import Path

FOLDER = Path(__file__).parent
CITATION = (
    "G. Zhang, W. Zhao, C. G. Webster and M. Gunzburger, *Numerical methods for a class of "
    "nonlocal diffusion problems with the use of backward SDEs*, "
    "[arXiv:1503.00213](https://arxiv.org/abs/1503.00213)"
)

#: The points of the adaptive solution in Figure 2(b).
FIGURE2_POINTS = 33

#: Its L² error.
FIGURE2_ERROR = 9.745e-4
