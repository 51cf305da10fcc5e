RUN := ci/with-env
# Commits for `make history`, as git takes them, and the two that `make regressions` compares.
RANGE ?= -n 5 HEAD
BASE ?= HEAD~1
HEAD ?= HEAD

.PHONY: demo test test-project lint env history regressions

demo:
	@$(RUN) python -m benchmarks.demo

test:
	$(RUN) ci/test-plugin

test-project:
	$(RUN) python -m pytest -q -p no:cacheprovider -n 2 --dist worksteal tests/project

lint:
	$(RUN) python -m ruff check .
	$(RUN) python -m ruff format --check .
	$(RUN) python -m mypy

env:
	$(RUN)

history:
	$(RUN) python -m benchmarks history --range="$(RANGE)"

regressions:
	$(RUN) python -m benchmarks regressions "$(BASE)" "$(HEAD)"
