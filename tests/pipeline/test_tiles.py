from napari_nonlocal._boxes import split


def test_one_plane_of_a_deep_stack_is_cut_finer_than_a_plane_alone():
    box, largest = (slice(0, 1), slice(0, 1200), slice(0, 1200)), (104, 184, 184)
    assert len(split(box, largest)) == 1
    assert len(split(box, largest, shape=(100, 1200, 1200))) >= 5


def test_threads_get_no_tiles_that_are_nearly_all_halo():
    box, largest = (slice(0, 1), slice(0, 200), slice(0, 200)), (1, 512, 512)
    assert len(split(box, largest, at_least=2, halo=(0, 13, 13))) == 2
    assert len(split(box, largest, at_least=2, halo=(0, 500, 500))) == 1
