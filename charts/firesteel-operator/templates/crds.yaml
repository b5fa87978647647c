{{- /* A template, since Helm never upgrades a crds/ folder. Kept, since deleting it would delete every cluster. */ -}}
{{- if .Values.crds.install }}
{{- $crd := .Files.Get "files/igniteclusters.yaml" | fromYaml }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{- toYaml $crd }}
{{- end }}
