import subprocess
import sys

import enkfml as ek


def test_a_tag_that_differs_from_the_version_is_refused(root):
    def check(tag):
        command = [sys.executable, root / ".ci/check_version.py", tag]
        return subprocess.run(command, capture_output=True, text=True)

    assert check(f"v{ek.__version__}").returncode == 0
    refused = check(f"v{ek.__version__}1")
    assert refused.returncode == 1
    assert f"the tag has v{ek.__version__}1" in refused.stderr
