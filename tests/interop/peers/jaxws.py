"""Builds and runs peers/soap/Bsf.java, a BSF that knows only one WSDL."""

import hashlib
from base64 import b64encode

from support.clients import SOURCES, naf_id
from support.process import free_port, run
from support.soap import WSDL_FILES


def key(btid):
    """What Bsf.java hands out, in base64."""
    return b64encode(hashlib.sha256(btid.encode() + naf_id()).digest()).decode()


def start(lab, wsdl):
    """Returns the BSF's URL."""
    folder, port = lab.folder / f"jaxws-bsf-{wsdl}", free_port()
    folder.mkdir()
    classes, url = f"{folder}:/usr/share/java/jaxws-rt.jar", f"http://127.0.0.1:{port}/GBAService"
    run("wsimport", "-Xnocompile", "-p", "gba", WSDL_FILES[wsdl], cwd=folder, timeout=300)
    sources = *folder.glob("gba/*.java"), SOURCES / "Bsf.java"
    run("javac", "-cp", classes, "-d", folder, *sources, timeout=300)
    java = "java", "-XX:TieredStopAtLevel=1", "-cp", classes, "Bsf", url
    lab.spawn(folder.name, *java).wait_for_log("published")
    return url
