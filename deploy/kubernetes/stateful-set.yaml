# The nodes keep no state. They are a StatefulSet for its names: Diameter peers list their hosts.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: zn-gateway
spec:
  serviceName: nodes
  podManagementPolicy: Parallel
  minReadySeconds: 5
  selector:
    matchLabels:
      app.kubernetes.io/name: zn-gateway
  template:
    metadata:
      labels:
        app.kubernetes.io/name: zn-gateway
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # More than [shutdown] delay and timeout, and 5 seconds for the goodbyes to peers.
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: zn-gateway
      containers:
        - name: zn-gateway
          image: zn-gateway
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
          ports:
            - {name: soap, containerPort: 8443}
            - {name: ub, containerPort: 8080}
            - {name: diameter, containerPort: 3868}
            - {name: admin, containerPort: 9090}
          # A node listens only once it has loaded its subscribers and any embedded store.
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            failureThreshold: 1800
          # Not /readyz: a restart does not bring Redis back.
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
          # Slower than a Redis failover, which would otherwise take every pod out at once.
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 6
          resources:
            requests: {cpu: 500m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: configuration, mountPath: /etc/zn-gateway, readOnly: true}
      volumes:
        - name: configuration
          projected:
            defaultMode: 288 # 0440
            sources:
              - configMap: {name: zn-gateway}
              - secret: {name: zn-gateway}
