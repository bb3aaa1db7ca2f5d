---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: "{unit}"
  labels: {host_labels}
spec:
  # Never more: two pods with one bundle would sign twice.
  replicas: 1
  serviceName: "{name}"
  selector:
    matchLabels: {host_labels}
  template:
    metadata:
      labels: {host_labels}
      annotations: {{prometheus.io/scrape: "true", prometheus.io/port: "{port}"}}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: {stop_seconds}
      securityContext: {pod_security}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {labels}
      containers:
        - name: host
          image: {image}
          imagePullPolicy: IfNotPresent
          args: [host, /etc/spchain/bundle.json, --genesis, {genesis_path}, --data, /data,
                 --listen, "[::]:{port}", --api, "[::]:{port}", --advertise, {advertised}]
          ports:
            - {{name: peers, protocol: UDP, containerPort: {port}}}
            - {{name: api, protocol: TCP, containerPort: {port}}}
          startupProbe:
            httpGet: {{path: /healthz, port: api}}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {{path: /healthz, port: api}}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {{path: /readyz, port: api}}
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: {{cpu: "1", memory: 1Gi}}
          securityContext: {container_security}
          volumeMounts:
            - {{name: files, mountPath: /etc/spchain, readOnly: true}}
            - {{name: data, mountPath: /data}}
      volumes:
        - name: files
          projected:
            defaultMode: 288 # 0440
            sources:
              - secret: {{name: "{unit}"}}{genesis_source}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {{storage: {storage_gb}G}}
