import pretend
import pytest
import torch


@pytest.fixture
def cuda():
    """A real GPU if there is one, and otherwise the pretend one."""
    if torch.cuda.is_available():
        yield torch.device("cuda", 0)
    else:
        with pretend.gpu() as device:
            yield device
