"""The advice for each kind of error and notice, in terms of command-line options."""

from napari_nonlocal.errors import Notice

_REMEDIES = {
    "axes": "Give --axes a letter for each axis, or one for each unnamed axis.",
    "behind-blur": "Pass --tune, or use --method auto.",
    "bug": "This is a bug in napari-nonlocal, not a fault of your data; please report it.",
    "corner": "Pass the corner as --corner Y,X.",
    "dtype": "Choose another --dtype or --format.",
    "exists": "Pass --overwrite to replace it, or choose another output.",
    "false-structure": "Pass --tune, or use --method auto.",
    "hot-pixels": "Pass --hot-pixels to repair them.",
    "imagej": "To open it without Bio-Formats, pass --format imagej.",
    "light": "Pass --keep-intensity, and see that both images have the same units.",
    "lost-along-depth": "If that axis is depth, name it Z with --axes.",
    "lost-along-time": "If that axis is time, name it T with --axes and pass --time-radius auto.",
    "lost-pixels": "If they are hot pixels, pass --hot-pixels. If not, lower --strength or --h.",
    "lost-spots": "Pass --tune, or lower --strength or --h.",
    "lost-structure": "Pass --tune, or lower --strength or --h.",
    "memory": "Close other programs, or use fewer --workers.",
    "movie": "--time-radius auto denoises them together, which is usually much better.",
    "needs-guide": "Pass --guide with a file or a folder.",
    "needs-labels": "Pass --labels with a file or a folder.",
    "network": "Check the address and the connection; running this again resumes an OME-Zarr.",
    "no-model": "Pass it as --noise FILE.",
    "no-offset": "Pass a camera profile as --noise, or --gain and --offset.",
    "no-noise": "If it has noise, give its level, as in --sigma 5.",
    "noise-left": "Pass --tune, or raise --strength or --h.",
    "noise-misfit": "Check the noise model, or leave it out to have it estimated.",
    "poor-fit": "Use the raw data, or try another --noise.",
    "processed": "Denoise the raw file instead.",
    "recipe-axes": "Pass --axes to say how to read it, or use another recipe.",
    "spacing": "Pass --spacing to set it.",
    "stripes": "Pass --remove-stripes to remove them.",
    "textured": "If you know its level, give it, as in --sigma 5.",
    "uneven": "Use --method auto, or pass --noise uneven-gaussian.",
    "unnamed-axis": "For depth, pass --axes {depth}; for time, --axes {time} --time-radius auto.",
    "worse": "Keep the raw image, or pass --tune.",
}
#: The advice when the axis already has the letter that the advice above asks for.
_IF_AXIS_IS_NAMED = {
    "lost-along-depth": ("Z", "Lower --strength or --h."),
    "lost-along-time": ("T", "Use --time-radius auto; if you did, lower --strength."),
}


def with_remedy(notice: Notice, axes: str = "Q") -> str:
    """The notice's text, followed by the advice for its kind. `axes` are the image's axes."""
    remedy = _REMEDIES.get(notice.kind, "")
    if (named := _IF_AXIS_IS_NAMED.get(notice.kind)) and named[0] in axes and "Q" not in axes:
        remedy = named[1]
    remedy = remedy.format(depth=axes.replace("Q", "Z"), time=axes.replace("Q", "T"))
    return f"{notice.text} {remedy}".strip()
