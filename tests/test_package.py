def test_import_leaves_the_heavy_libraries_for_first_use(run_python):
    code = """
import sys, torch
before = set(sys.modules)
import torchcbo
print(*{name.partition(".")[0] for name in set(sys.modules) - before})
"""
    loaded = set(run_python("-c", code).split())
    assert "torchcbo" in loaded
    assert loaded.isdisjoint({"scipy", "matplotlib", "tensorboard", "tqdm"})
