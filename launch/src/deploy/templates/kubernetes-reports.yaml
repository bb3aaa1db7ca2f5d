# Holds the loads' folders open for an hour, one for each pod of the Job. `kubectl cp` needs `tar`, which
# the hosts' image lacks; any image that has it will do.
#
#     kubectl create -f reports.yaml
#     kubectl wait --for=condition=Ready pod/{name}-reports
#     kubectl cp {name}-reports:/data reports
#     kubectl delete -f reports.yaml
apiVersion: v1
kind: Pod
metadata:
  name: "{name}-reports"
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  securityContext: {pod_security}
  containers:
    - name: reports
      image: busybox
      command: [sleep, "3600"]
      securityContext: {container_security}
      volumeMounts:
        - {{name: data, mountPath: /data}}
  volumes:
    - {{name: data, persistentVolumeClaim: {{claimName: "{name}-reports"}}}}
