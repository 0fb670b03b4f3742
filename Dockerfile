# docs/installation.md shows how to build and run the two targets.
# The base images reach DOLFINx through PYTHONPATH, which must stay as it is.

FROM ghcr.io/fenics/dolfinx/lab:v0.11.0 AS lab
COPY . /opt/dolfinx-multimesh
RUN ["bash", "/opt/dolfinx-multimesh/docker/install.sh", "demos"]
WORKDIR /data
EXPOSE 8888
ENTRYPOINT ["bash", "/opt/dolfinx-multimesh/docker/as-owner.sh", \
            "bash", "/opt/dolfinx-multimesh/docker/lab.sh", "--ip=0.0.0.0"]

FROM ghcr.io/fenics/dolfinx/dolfinx:v0.11.0 AS cli
COPY . /opt/dolfinx-multimesh
RUN ["bash", "/opt/dolfinx-multimesh/docker/install.sh"]
WORKDIR /data
ENTRYPOINT ["bash", "/opt/dolfinx-multimesh/docker/as-owner.sh", "dolfinx-multimesh"]
CMD ["--help"]
