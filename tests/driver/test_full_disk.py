import resource
import signal

import pytest

from torchcbo import EuclideanBasis, minimize


@pytest.mark.parametrize("room", [0, 6000])
def test_a_full_disk_warns_once_and_leaves_the_last_whole_file(room, bowl, tmp_path):
    def search(callback=None):
        options = {"max_evaluations": 200, "checkpoint": tmp_path / "search.pt", "seed": 0}
        return minimize(bowl, EuclideanBasis(300), callback=callback, **options)

    def fill_the_disk(opt):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    try:
        with pytest.warns(RuntimeWarning, match=r"can't be saved.*goes on") as caught:
            result = search(fill_the_disk)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert len(caught) == 1 and result.nit > 3
    assert [file.name for file in tmp_path.iterdir()] == ["search.pt"]
    assert search().x.equal(result.x)
