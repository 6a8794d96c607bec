"""The works that methods and noise models cite, as a methods paragraph lists them."""

BUADES = (
    'A. Buades, B. Coll and J.-M. Morel, "A non-local algorithm for image denoising", IEEE '
    "Computer Society Conference on Computer Vision and Pattern Recognition (CVPR), volume 2, "
    "60–65, 2005. https://doi.org/10.1109/CVPR.2005.38"
)
CHAN = (
    'T. F. Chan and L. A. Vese, "Active contours without edges", IEEE Transactions on Image '
    "Processing 10(2), 266–277, 2001. https://doi.org/10.1109/83.902291"
)
GUO = (
    'W. Guo and J. Qin, "A geometry guided image denoising scheme", Inverse Problems and Imaging '
    "7, 499, 2013. https://doi.org/10.3934/ipi.2013.7.499"
)
HERBRETEAU = (
    'S. Herbreteau and C. Kervrann, "Towards a unified view of unsupervised non-local methods for '
    'image denoising: the NL-Ridge approach", IEEE International Conference on Image Processing '
    "(ICIP), 3376–3380, 2022. https://doi.org/10.1109/ICIP46576.2022.9897992"
)
KHAN = (
    'A. Khan and M. R. El-Sakka, "Non-local means using adaptive weight thresholding", Proceedings '
    "of the 11th Joint Conference on Computer Vision, Imaging and Computer Graphics Theory and "
    "Applications (VISIGRAPP), volume 3: VISAPP, 2016. https://doi.org/10.5220/0005787100670076"
)
MAKITALO = (
    'M. Mäkitalo and A. Foi, "Optimal inversion of the generalized Anscombe transformation for '
    'Poisson-Gaussian noise", IEEE Transactions on Image Processing 22(1), 91–103, 2013. '
    "https://doi.org/10.1109/TIP.2012.2202675"
)
NGUYEN = (
    'M. P. Nguyen and S. Y. Chun, "Bounded self-weights estimation method for non-local means '
    'image denoising using minimax estimators", IEEE Transactions on Image Processing 26(4), '
    "1637–1649, 2017. https://doi.org/10.1109/TIP.2017.2658941"
)
RAMANI = (
    'S. Ramani, T. Blu and M. Unser, "Monte-Carlo SURE: a black-box optimization of regularization '
    'parameters for general denoising algorithms", IEEE Transactions on Image Processing 17(9), '
    "1540–1554, 2008. https://doi.org/10.1109/TIP.2008.2001404"
)
WU = (
    'Y. Wu, B. Tracey, P. Natarajan and J. P. Noonan, "James-Stein type center pixel weights for '
    'non-local means image denoising", IEEE Signal Processing Letters 20(4), 411–414, 2013. '
    "arXiv:1211.1656."
)
