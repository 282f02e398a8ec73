# Edit zn-gateway.toml and network-policy.yaml, put the files below in secrets/, name your image,
# and run: kubectl apply -k deploy/kubernetes
#
# A changed file gives its ConfigMap or Secret a new name, which restarts the pods one by one.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: zn-gateway

resources:
  - namespace.yaml
  - stateful-set.yaml
  - services.yaml
  - disruption-budget.yaml
  - autoscaler.yaml
  - network-policy.yaml

images:
  - name: zn-gateway
    newName: zn-gateway
    newTag: 0.1.0

configMapGenerator:
  - name: zn-gateway
    files:
      - zn-gateway.toml

secretGenerator:
  - name: zn-gateway
    files:
      - secrets/admin.token
      - secrets/ca.pem
      - secrets/redis.password
      - secrets/seal.key
      - secrets/server.key
      - secrets/server.pem
