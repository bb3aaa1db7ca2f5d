# Offers load from inside the cluster, audits the stores, and prints the summary.
# The report outlives the Job: reports.yaml fetches it.
#
#     kubectl create -f load.yaml
#     kubectl logs --follow job/{name}-load
#     kubectl port-forward job/{name}-load {dashboard_port}
#     kubectl delete -f load.yaml
apiVersion: batch/v1
kind: Job
metadata:
  name: "{name}-load"
spec:
  backoffLimit: 0
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {pod_security}
      containers:
        - name: load
          image: {image}
          imagePullPolicy: IfNotPresent
          args: [load, /etc/spchain, --genesis, {genesis_path}, --out, "/data/$(POD)",
                 --dashboard, "127.0.0.1:{dashboard_port}"{trace_flag}]
          env:
            - {{name: POD, valueFrom: {{fieldRef: {{fieldPath: metadata.name}}}}}}
          securityContext: {container_security}
          volumeMounts:
            - {{name: files, mountPath: /etc/spchain, readOnly: true}}
            - {{name: data, mountPath: /data}}
      volumes:
        - {{name: data, persistentVolumeClaim: {{claimName: "{name}-reports"}}}}
        - name: files
          projected:
            defaultMode: 288 # 0440
            sources:
              - secret: {{name: "{name}-operator"}}{genesis_source}
