"""Runs a command of the host's in a QEMU guest whose kernel has SCTP.

The guest sees the host's files read-only, at the same paths, and has no network but its own
loopback. `TMPDIR` names a place in its memory where it can write. It is emulated, so it needs
no privileges and runs programs ten to twenty times slower than the host does.

    python tests/interop/support/guest.py cat /proc/net/sctp/snmp
"""

import fcntl
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

CACHE = Path(__file__).resolve().parents[3] / "target" / "guest-kernel"

# What they depend on is loaded too. SCTP asks for its checksum by name, so that comes first.
MODULES = ("virtio_pci", "9pnet_virtio", "9p", "crc32c_generic", "sctp")

INIT = """#!/busybox sh
set -e
for module in /modules/*; do /busybox insmod "$module"; done
/busybox ip link set lo up
/busybox mkdir /host
options=trans=virtio,version=9p2000.L,msize=512000
/busybox mount -t 9p -o "$options,ro,cache=loose" host /host
/busybox mount -t proc proc /host/proc
/busybox mount -t sysfs sysfs /host/sys
/busybox mount -t devtmpfs dev /host/dev
/busybox mkdir /host/dev/shm /host/dev/exchange
/busybox ln -s /proc/self/fd /host/dev/fd
/busybox mount -t tmpfs shm /host/dev/shm
/busybox mount -t 9p -o "$options" exchange /host/dev/exchange
cd /host/dev/exchange
status=0
/busybox chroot /host /bin/sh /dev/exchange/command <../null >stdout 2>stderr || status=$?
echo "$status" >status
/busybox poweroff -f
"""


class GuestError(Exception):
    """The guest could not be made, or did not run the command to its end."""


def run(
    command: Sequence[str | Path],
    *,
    env: Mapping[str, str] | None = None,
    timeout: float = 300,
) -> subprocess.CompletedProcess[str]:
    """Runs `command` in the current directory, with the host's `PATH` and with `env`.

    The guest stops when the command ends, and takes the command's children with it.
    """
    words = [str(word) for word in command]
    variables = {"PATH": os.environ["PATH"], "TMPDIR": "/dev/shm", "HOME": "/dev/shm"}
    settings = [f"{name}={value}" for name, value in {**variables, **(env or {})}.items()]
    script = f"cd {shlex.quote(os.getcwd())} && exec env -i {shlex.join(settings + words)}\n"
    kernel = _kernel()
    with tempfile.TemporaryDirectory(prefix="guest-") as scratch:
        exchange = Path(scratch)
        (exchange / "command").write_text(script)
        _write_initramfs(kernel / "modules", exchange)
        try:
            qemu = subprocess.run(
                _qemu(kernel / "vmlinuz"),
                cwd=exchange,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                timeout=timeout,
                check=False,
            )
            failure = f"the guest stopped early: {qemu.stderr}"
        except subprocess.TimeoutExpired:
            failure = f"the guest was still running after {timeout} s"
        stdout, stderr, status, console = (
            _text(exchange / name) for name in ("stdout", "stderr", "status", "console")
        )
    if not status:
        raise GuestError(f"{failure}\n{console}\n{stdout}\n{stderr}")
    return subprocess.CompletedProcess(words, int(status), stdout, stderr)


def _qemu(kernel: Path) -> list[str]:
    share = "local,security_model=none,multidevs=remap"
    return [
        *("qemu-system-x86_64", "-nodefaults", "-no-reboot", "-display", "none"),
        *("-accel", "tcg", "-cpu", "qemu64", "-m", "1024", "-serial", "file:console"),
        *("-kernel", str(kernel), "-initrd", "initramfs"),
        *("-append", "console=ttyS0 quiet panic=-1 mitigations=off no_timer_check"),
        *("-virtfs", f"{share},mount_tag=host,path=/,readonly=on"),
        *("-virtfs", f"{share},mount_tag=exchange,path=."),
    ]


def _write_initramfs(modules: Path, directory: Path) -> None:
    busybox = shutil.which("busybox")
    if busybox is None:
        raise GuestError("busybox is missing: install busybox-static")
    root = directory / "root"
    shutil.copytree(modules, root / "modules")
    shutil.copy(busybox, root / "busybox")
    (root / "init").write_text(INIT)
    (root / "init").chmod(0o755)
    names = "\n".join(str(path.relative_to(root)) for path in sorted(root.rglob("*")))
    _tool([busybox, "cpio", "-o", "-H", "newc", "-F", "../initramfs"], root, names)


def _kernel() -> Path:
    """The folder with Debian's kernel and the modules that we need, fetched on first use."""
    CACHE.parent.mkdir(parents=True, exist_ok=True)
    with CACHE.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not CACHE.exists():
            with tempfile.TemporaryDirectory(dir=CACHE.parent) as scratch:
                _fetch_kernel(Path(scratch)).rename(CACHE)
    return CACHE


def _fetch_kernel(scratch: Path) -> Path:
    depends = _tool(["apt-cache", "depends", "linux-image-amd64"], scratch)
    package = re.search(r"linux-image-\d\S+", depends)
    if package is None:
        raise GuestError("apt knows no kernel behind linux-image-amd64: run apt-get update")
    _tool(["apt-get", "download", package[0]], scratch)
    _tool(["dpkg-deb", "--extract", str(next(scratch.glob("*.deb"))), "files"], scratch)

    kernel = scratch / "kernel"
    (kernel / "modules").mkdir(parents=True)
    next(scratch.glob("files/boot/vmlinuz-*")).rename(kernel / "vmlinuz")
    available = {_module_name(path.stem): path for path in scratch.rglob("*.ko")}
    for position, module in enumerate(_load_order(MODULES, available)):
        module.rename(kernel / "modules" / f"{position:02}-{module.name}")
    return kernel


def _load_order(names: Sequence[str], available: Mapping[str, Path]) -> list[Path]:
    order: list[Path] = []
    for name in names:
        module = available.get(_module_name(name))
        if module is None:
            raise GuestError(f"the kernel package has no uncompressed module {name}")
        depends = re.search(rb"depends=([\w,-]+)\0", module.read_bytes())
        order += _load_order(depends[1].decode().split(",") if depends else [], available)
        order.append(module)
    return list(dict.fromkeys(order))


def _module_name(name: str) -> str:
    return name.replace("-", "_")


def _tool(command: Sequence[str], directory: Path, stdin: str = "") -> str:
    done = subprocess.run(
        command, cwd=directory, input=stdin, capture_output=True, text=True, check=False
    )
    if done.returncode != 0:
        raise GuestError(f"{shlex.join(command)} failed: {done.stderr}")
    return done.stdout


def _text(path: Path) -> str:
    return path.read_text(errors="replace") if path.exists() else ""


if __name__ == "__main__":
    result = run(sys.argv[1:])
    sys.stdout.write(result.stdout)
    sys.stderr.write(result.stderr)
    sys.exit(result.returncode)
