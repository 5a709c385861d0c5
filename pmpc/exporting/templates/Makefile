# `make check` builds the controller, and replays a simulated run through it.
CFLAGS ?= -std=c99 -O2 -Wall -Wextra -pedantic

.PHONY: check
check: check/replay
	./check/replay check/vectors.txt

check/replay: check/check.c $(wildcard src/*)
	$(CC) $(CFLAGS) -Isrc -o $@ check/check.c src/{{ prefix }}.c -lm
