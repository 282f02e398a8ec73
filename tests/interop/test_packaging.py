"""`demo` works when installed from the packaged crate, a git URL or the Debian package."""

import os
import shutil

import pytest

from support.deploy import DEPLOY
from support.lab import BINARY, ROOT
from support.process import run

CARGO = os.environ.get("CARGO", "cargo")


def assert_demo_works(binary, folder):
    (folder / "empty").mkdir()
    assert "Both ends hold the same key" in run(binary, "demo", cwd=folder / "empty").stdout


@pytest.fixture(scope="module")
def install(tmp_path_factory):
    """`cargo install` into a copy of the built dependencies, so that only this crate compiles."""
    target = tmp_path_factory.mktemp("target")

    def link(source, destination):
        try:
            os.link(source, destination)
        except OSError:
            shutil.copy2(source, destination)

    ours = shutil.ignore_patterns("*zn_gateway*", "zn-gateway*")
    # Cargo rewrites the files of the other two folders in place.
    for name, copy in ("deps", link), ("build", shutil.copy2), (".fingerprint", shutil.copy2):
        built = ROOT / "target/debug" / name
        shutil.copytree(built, target / "debug" / name, ignore=ours, copy_function=copy)

    def install(folder, *source):
        options = "--debug", "--locked", "--root", folder, "--target-dir", target
        run(CARGO, "install", *options, *source, cwd=folder, timeout=1200)
        return folder / "bin/zn-gateway"

    yield install
    shutil.rmtree(target)


def test_the_packaged_crate(install, tmp_path):
    options = "--locked", "--no-verify", "--allow-dirty", "--target-dir", tmp_path
    run(CARGO, "package", *options, cwd=ROOT, timeout=1200)
    [crate] = tmp_path.glob("package/*.crate")
    run("tar", "-xf", crate, cwd=tmp_path)
    assert_demo_works(install(tmp_path, "--path", crate.stem), tmp_path)


def test_a_git_url(install, tmp_path):
    assert_demo_works(install(tmp_path, "--git", ROOT.as_uri(), "zn-gateway"), tmp_path)


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    quickly = {**os.environ, "DPKG_DEB_COMPRESSOR_LEVEL": "0"}
    folder = tmp_path_factory.mktemp("debian")
    return run(DEPLOY / "debian/build", BINARY, folder, env=quickly, timeout=600).stdout.strip()


def test_the_debian_package(package, tmp_path):
    run("dpkg-deb", "--extract", package, tmp_path)
    binary, share = tmp_path / "usr/bin/zn-gateway", tmp_path / "usr/share"
    assert_demo_works(binary, tmp_path)
    assert "libc6" in run("dpkg-deb", "--field", package, "Depends").stdout

    for page, word in ("zn-gateway", "revoke"), ("zn-gateway-ue-bootstrap", "subscribers"):
        assert word in run("man", "--manpath", share / "man", page).stdout
    complete = "COMP_WORDS=(zn-gateway rev); COMP_CWORD=1; $function zn-gateway rev zn-gateway"
    script = f""". {share}/bash-completion/completions/zn-gateway
        function=$(complete -p zn-gateway | sed 's/.*-F \\([^ ]*\\).*/\\1/')
        {complete}; echo "${{COMPREPLY[@]}}" """
    assert run("bash", "-c", script).stdout == "revoke\n"
    assert "revoke" in (share / "zsh/vendor-completions/_zn-gateway").read_text()
    assert "revoke" in (share / "fish/vendor_completions.d/zn-gateway.fish").read_text()


def test_lintian_accepts_the_package(package):
    # The project has no licence yet.
    options = "--fail-on", "error,warning", "--suppress-tags", "copyright-without-copyright-notice"
    run("lintian", *options, package, timeout=600)
