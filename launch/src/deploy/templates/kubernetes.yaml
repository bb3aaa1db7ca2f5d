# Each host is a StatefulSet of one pod, so that a pod is given no secret but its own.
# Every node must have the image: push it and give `cluster deploy --image` its full name, or import it on each.
#
#     kubectl apply --server-side -f secrets.yaml -f cluster.yaml
apiVersion: v1
kind: Service
metadata:
  name: "{name}"
  labels: {labels}
spec:
  clusterIP: None
  # A host is ready only once it has reached its peers, so their names must resolve before that.
  publishNotReadyAddresses: true
  selector: {labels}
  ports:
    - {{name: peers, protocol: UDP, port: {port}}}
    - {{name: api, protocol: TCP, port: {port}}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: "{name}"
  labels: {labels}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {labels}
