"""Redo the experiments of the five papers, and print their figures in brackets beside ours."""

from common import arguments
from paper_experiments import guo, khan, wu_nguyen, zhang

EXPERIMENTS = {
    "wu": wu_nguyen.wu,
    "nguyen": wu_nguyen.nguyen,
    "khan": khan.table_2,
    "zhang": zhang.table_3,
    "guo-tnl": guo.transforms,
    "guo-weights": guo.kernels_and_weights,
    "guo-snl": guo.piecewise_constant,
    "guo-t1": guo.smooth_image,
    "guo-noise": guo.noise_types,
    "guo-speed": guo.speed,
}
NEED_DATA = ("wu", "khan", "zhang", "guo-noise")


def main():
    options = arguments(
        __doc__, more=lambda parser: parser.add_argument("--only", nargs="+", choices=EXPERIMENTS)
    )
    for name in options.only or EXPERIMENTS:
        print(f"\n## {name}", flush=True)
        if name not in NEED_DATA:
            EXPERIMENTS[name]()
        elif options.data is None:
            print("Skipped: this needs the classic images; pass --data FOLDER.")
        else:
            EXPERIMENTS[name](options.data)


if __name__ == "__main__":
    main()
