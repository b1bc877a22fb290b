PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NEW_ENOUGH = import sys; sys.version_info >= (3, 11) or sys.exit( \
	'streamfe needs Python 3.11 or later, and $(PYTHON) is %d.%d. Name another, as in: ' \
	'make $(MAKECMDGOALS) PYTHON=python3.12' % sys.version_info[:2])

.PHONY: run install test quick lint lint-js models

run: $(VENV)/.installed-terminal  ## the live monitor
	$(BIN)/streamfe monitor $(ARGS)

install: $(VENV)/.installed-test

# Many tests wait in real time, so three workers keep two cores busy. Slow files start first.
PYTEST = $(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder

test: install
	$(PYTEST) $(ARGS)

quick: install
	$(PYTEST) -m "not slow" $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo --no-cache

# The types that the JavaScript package ships are made from its comments, and must be up to date.
lint-js:
	cd clients/js && npm install --silent && npm run --silent lint && npm run --silent types
	git diff --exit-code clients/js/types

# The bundled models, from the `train` parts of the corpus: make models CORPUS=folder
SPEECH = an4/train librispeech/train
MORE-robust-2 = librispeech
MORE-detector = common-voice librispeech librispeech-voices keywords
$(foreach name,neural-2 detector-2 echo denoise,$(eval MORE-$(name) = $(MORE-detector)))
LISTS = $(foreach list,$(SPEECH) $(MORE-$*:%=extra/speech/%-train),"$(CORPUS)/$(list).tsv")
TRAIN = $(BIN)/streamfe train $(LISTS) --root "$(CORPUS)" --seed 0 --notes "$(CREDITS)" \
	--output streamfe/data/$*.$(if $(filter detector%,$*),sfd,$(if $(filter echo denoise,$*),sfc,sfm))
CREDITS = Trained in simulated environments on AN4 (Carnegie Mellon University), LibriSpeech \
	(Panayotov et al., 2015), Aachen impulse responses (Jeub et al., 2009) and other public \
	recordings. docs/development.md has the full credits.
FLAGS-default = --environments recipes/default.toml --codewords 32
FLAGS-paper = --environments recipes/default.toml --method paper
FLAGS-neural = --environments recipes/neural.toml --method neural --hours 16 --epochs 5
FLAGS-detector = --environments recipes/detector.toml --method detector --hours 90 --epochs 6
FLAGS-detector-2 = --environments recipes/detector.toml --method detector-2 --hours 40 --epochs 4
FLAGS-echo = --environments recipes/detector.toml --method echo --hours 12 --epochs 4
FLAGS-denoise = --environments recipes/detector.toml --method denoise --hours 6 --epochs 4
FLAGS-robust-2 = --environments recipes/robust-2.toml --preset robust-2 --codewords 32
FLAGS-neural-2 = --environments recipes/neural-2.toml --preset neural-2 --from neural \
	--hours 24 --epochs 2 --learning-rate 0.002

models: $(addprefix model-,default paper neural detector robust-2 neural-2 detector-2 echo denoise quality)

model-quality: $(VENV)/.installed-train,whisper
	$(if $(CORPUS),,$(error name the corpus folder: make $@ CORPUS=folder))
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.quality.train "$(CORPUS)"

model-%: $(VENV)/.installed-train
	$(if $(CORPUS),,$(error name the corpus folder: make $@ CORPUS=folder))
	OMP_NUM_THREADS=1 $(TRAIN) $(FLAGS-$*)

# An environment that is half made, or whose Python is too old, is made again.
.PRECIOUS: $(VENV)/.installed-%
$(VENV)/.installed-%: pyproject.toml
	@$(BIN)/python -c "import pip; $(NEW_ENOUGH)" 2>/dev/null || { \
		$(PYTHON) -c "$(NEW_ENOUGH)" && $(PYTHON) -m venv --clear $(VENV); }
	$(BIN)/python -m pip install --quiet --prefer-binary --editable ".[$*]"
	touch $@
