"""Check the manifests here against Kubernetes' schemas and the Dask operator's CRDs.

pip install kubernetes-validate && pip install --no-deps dask-kubernetes
python deploy/kubernetes/validate.py
"""

from __future__ import annotations

import importlib.util
from pathlib import Path
from typing import Any

import jsonschema
import kubernetes_validate
import yaml

KUBERNETES = "1.33"
CRDS = "operator/deployment/helm/dask-kubernetes-operator/crds"


def closed(schema: Any) -> Any:
    """Refuse unknown fields, which the API server would drop in silence."""
    if not isinstance(schema, dict):
        return schema
    result = {key: closed(value) for key, value in schema.items()}
    if schema.get("type") == "object" and "properties" in schema:
        result.setdefault("additionalProperties", False)
    return result


def check(manifest: dict[str, Any]) -> None:
    group, _, version = manifest["apiVersion"].rpartition("/")
    if group != "kubernetes.dask.org":
        kubernetes_validate.validate(manifest, KUBERNETES, strict=True)
        return
    package = importlib.util.find_spec("dask_kubernetes")
    if package is None or package.origin is None:
        raise SystemExit("The CRDs come with: pip install --no-deps dask-kubernetes")
    crd = Path(package.origin).parent / CRDS / f"{manifest['kind'].lower()}.yaml"
    versions = {
        entry["name"]: entry for entry in yaml.safe_load(crd.read_text())["spec"]["versions"]
    }
    schema = versions[version]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    jsonschema.Draft4Validator(closed(schema)).validate(manifest["spec"])


if __name__ == "__main__":
    for path in sorted(Path(__file__).parent.glob("*.yaml")):
        for manifest in yaml.safe_load_all(path.read_text()):
            check(manifest)
            print(f"{path.name}: {manifest['kind']} is valid")
