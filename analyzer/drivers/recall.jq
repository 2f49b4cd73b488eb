# Compares an audit ($audit) with the analyzer's reports (the input, slurped), for the orbit $orbit.
# An observed site is the innermost line of an allocation's stack outside Redis's malloc wrappers.
def place: "\(.path | gsub("/\\./"; "/")):\(.line)";
([$audit[0].sites[] | select(any(.uses[]; .orbit == $orbit))
  | first(.allocated[] | select(.path // "" | endswith("/zmalloc.c") | not)) | place] | unique) as $observed
| ([.[].sites[] | select(.kind == "heap" or .kind == "task") | place] | unique) as $listed
| ($observed - $listed) as $missed
| "\($orbit): \($observed | length) observed, \($observed - $missed | length) found, \($listed - $observed | length) others listed",
  "  missed \($missed[])"
