# Dask runs the code of whoever reaches it. Only the job's own pods may reach its scheduler and
# workers, and the operator, which asks the scheduler about its workers.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: buhda
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: buhda}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: buhda}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
          podSelector:
            matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
