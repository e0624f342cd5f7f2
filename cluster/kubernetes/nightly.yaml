# A DaskJob has no schedule of its own, so a CronJob deletes the last one and makes it again.
# It first waits for that job to end, which is when the operator deletes the job's cluster.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: buhda-nightly
spec:
  schedule: "15 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      template:
        spec:
          serviceAccountName: buhda-nightly
          restartPolicy: Never
          initContainers:
            - name: wait
              image: registry.k8s.io/kubectl:v1.31.0
              args: [wait, --for=delete, daskcluster/buhda, --timeout=1h]
            - name: delete
              image: registry.k8s.io/kubectl:v1.31.0
              args: [delete, --ignore-not-found, --cascade=foreground, --filename=/job/daskjob.yaml]
              volumeMounts:
                - {name: job, mountPath: /job}
          containers:
            - name: create
              image: registry.k8s.io/kubectl:v1.31.0
              args: [create, --filename=/job/daskjob.yaml]
              volumeMounts:
                - {name: job, mountPath: /job}
          volumes:
            - name: job
              configMap: {name: buhda-daskjob}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: buhda-nightly
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: buhda-nightly
rules:
  - apiGroups: [kubernetes.dask.org]
    resources: [daskjobs]
    verbs: [get, list, watch, create, delete]
  - apiGroups: [kubernetes.dask.org]
    resources: [daskclusters]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: buhda-nightly
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: buhda-nightly}
subjects:
  - {kind: ServiceAccount, name: buhda-nightly}
