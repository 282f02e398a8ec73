apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: zn-gateway
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: zn-gateway
  policyTypes: [Ingress, Egress]
  ingress:
    # NAFs and handsets, from anywhere.
    - ports:
        - {port: 8443}
        - {port: 8080}
        - {port: 3868}
    # Metrics and revocation.
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports:
        - {port: 9090}
  egress:
    - to:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: kube-system}
      ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
    - to:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: redis}
      ports:
        - {port: 6379}
        - {port: 26379}
    # The HSS.
    - to:
        - ipBlock: {cidr: 198.51.100.0/24}
      ports:
        - {port: 5658}
