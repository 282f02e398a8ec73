"""Three nodes behind HAProxy, on Redis under Sentinel, while `load` checks every key."""

import pytest

from support.lab import listen
from support.process import wait_for
from support.storage import Loads, Redis, config_for_load, finish, handset, redis_store, stop

# Zn passes through with its TLS. Each Ub request goes to the next node, so that a challenge is
# answered on another than gave it. While no node is ready, any that lives says why.
HAPROXY = """
defaults
    timeout connect 10s
    timeout check 10s
    timeout client 60s
    timeout server 60s
    option redispatch 1
    default-server check inter 100ms fall 1 rise 1
frontend zn
    bind {zn}
    use_backend zn-alive if {{ nbsrv(zn-ready) eq 0 }}
    default_backend zn-ready
backend zn-ready
    option httpchk GET /readyz
{zn_servers}
backend zn-alive
    option httpchk GET /healthz
{zn_servers}
listen ub
    bind {ub}
    mode http
    option http-server-close
    option httpchk GET /readyz
{ub_servers}
"""


class Cluster:
    def __init__(self, lab):
        self.lab, self.loads = lab, Loads(lab)
        self.primary = Redis(lab)
        self.replicas = [Redis(lab, f"replicaof 127.0.0.1 {self.primary.port}") for _ in range(2)]
        for replica in self.replicas:
            self.primary.wait_for_info(f"port={replica.port},state=online")
        watch = (
            f"sentinel monitor zn 127.0.0.1 {self.primary.port} 2",
            "sentinel down-after-milliseconds zn 3000",
            "sentinel failover-timeout zn 5000",
        )
        sentinels = [Redis(lab, *watch) for _ in range(3)]
        for sentinel in sentinels:
            sentinel.wait_for_info("slaves=2,sentinels=3")

        store = redis_store(*sentinels, mode="sentinel", sentinel={"service": "zn"})
        configs = [config_for_load(lab, store) | {"shutdown": {"delay": "2s"}} for _ in range(3)]
        self.nodes = [lab.serve(config, f"node-{n}") for n, config in enumerate(configs)]

        zn, ub = listen(), listen()
        zn_servers = self._servers(lambda config: config["soap"])
        ub_servers = self._servers(lambda config: config["bsf"]["ub"][0])
        text = HAPROXY.format(zn=zn, ub=ub, zn_servers=zn_servers, ub_servers=ub_servers)
        (lab.folder / "haproxy.cfg").write_text(text)
        haproxy = lab.spawn("haproxy", "haproxy", "-db", "-f", "haproxy.cfg")
        haproxy.wait_for_port(int(ub.partition(":")[2]))
        self.zn_url, self.ub_url = f"https://{zn}/GBAService", f"http://{ub}/"
        assert finish(self.loads.ub(self.ub_url, "--requests", 50))["right"] == 50

    def start_loads(self):
        """Returns once both are under way."""
        served = self.zn_requests()
        ub = self.loads.ub(self.ub_url, "--rate", 25)
        zn = self.loads.zn(self.zn_url, "--rate", 100, "--requests", 100_000)
        self.loads.wait_for_more(ub, 20)
        zn.wait_until(lambda: self.zn_requests() > served + 50, "Zn requests")
        return ub, zn

    def zn_requests(self, **labels):
        return sum(node.metric("requests_total", **labels) for node in self.nodes)

    def wait_until_in_service(self, node):
        wait_for(lambda: node.metric("ub_requests_total") > 0, "HAProxy to use the node")

    def _servers(self, section):
        return "\n".join(
            f"    server node-{number} {section(node.config)['listen']}"
            f" port {node.config['admin']['listen'].partition(':')[2]}"
            for number, node in enumerate(self.nodes)
        )


@pytest.fixture(scope="module")
def cluster(shared_lab):
    return Cluster(shared_lab)


def test_a_rolling_restart_fails_no_request(cluster):
    loads = cluster.start_loads()
    for node in cluster.nodes:
        assert node.stop() == 0
        cluster.wait_until_in_service(node.start())
    assert [stop(load)["misses"] for load in loads] == [{}, {}]
    cluster.loads.check_every_key(cluster.zn_url)


def test_killing_a_node_loses_nothing(cluster):
    ub, zn = cluster.start_loads()
    node = max(cluster.nodes, key=lambda node: node.metric("requests_total"))
    node.kill()
    cluster.loads.wait_for_more(ub, 50)
    # Only what was on its way to that node may fail.
    assert set(stop(ub)["misses"]) <= {"502", "503", "failed"}
    assert set(stop(zn)["misses"]) <= {"failed"}
    cluster.loads.check_every_key(cluster.zn_url)
    node.start()


def test_killing_the_redis_primary_loses_nothing(cluster):
    ub, zn = cluster.start_loads()
    phone = handset(cluster.lab)
    phone.bootstrap(cluster.ub_url)
    cluster.primary.process.kill()
    wait_for(lambda: any("role:master" in it.ask("INFO") for it in cluster.replicas), "a failover")
    for node in cluster.nodes:
        wait_for(node.is_ready, "the node to follow")
    cluster.loads.wait_for_more(ub, 50)
    assert set(stop(ub)["misses"]) == {"503"}
    assert set(stop(zn)["misses"]) == {"5012"}
    assert cluster.zn_requests(result=5403) == 0
    cluster.loads.check_every_key(cluster.zn_url)
    assert phone.bootstrap(cluster.nodes[0].ub_url).challenges == 1
