# One run. Dask's operator gives the job its scheduler's address through Dask's configuration.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: buhda
spec:
  job:
    spec:
      restartPolicy: Never  # OnFailure would repeat a permanent error without limit
      containers:
        - name: job
          image: &image buhda-dask:latest
          imagePullPolicy: IfNotPresent
          args:
            - buhda
            - monitor
            - s3://my-bucket/ndvi.zarr
            - --season=year
            - --state=s3://my-bucket/forest.zarr
            - --output=s3://my-bucket/alerts.gpkg
            - --wait=600
          envFrom: &storage
            - secretRef:
                name: buhda-storage  # AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY
          resources:
            requests: {cpu: "1", memory: 1Gi}
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          containers:
            - name: worker
              image: *image
              imagePullPolicy: IfNotPresent
              args: [dask, worker, --name=$(DASK_WORKER_NAME), --nthreads=2, --memory-limit=8GiB]
              envFrom: *storage
              resources:
                limits: {cpu: "2", memory: 8Gi, ephemeral-storage: 50Gi}
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: *image
              imagePullPolicy: IfNotPresent
              args: [dask, scheduler]
              envFrom: *storage
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              resources:
                requests: {cpu: "1", memory: 2Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: buhda
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
