version: "2"

linters:
  default: standard
  enable:
    - copyloopvar
    - depguard
    - gocritic
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - usetesting
  settings:
    depguard:
      rules:
        # The protocols never import each other, and two need only the standard library.
        standard-library-only:
          list-mode: strict
          files: ["${config-path}/gs1/*.go", "${config-path}/gs1/glyph/*.go", "${config-path}/lazily/*.go", "${config-path}/lazily/graph/*.go", "${config-path}/lazily/internal/cursor/*.go", "${config-path}/lazily/internal/jsonwire/*.go", "${config-path}/internal/**", "!**/internal/wsock/*", "!**/internal/broker/*", "!$test"]
          allow: [$gostd, github.com/triwire/triwire/gs1/glyph, github.com/triwire/triwire/lazily$, github.com/triwire/triwire/lazily/internal, github.com/triwire/triwire/internal]
        gs1:
          files: ["${config-path}/gs1/**"]
          deny:
            - pkg: github.com/triwire/triwire/lazily
            - pkg: github.com/triwire/triwire/pipestream
        lazily:
          files: ["${config-path}/lazily/**"]
          deny:
            - pkg: github.com/triwire/triwire/gs1
            - pkg: github.com/triwire/triwire/pipestream
        pipestream:
          files: ["${config-path}/pipestream/**"]
          deny:
            - pkg: github.com/triwire/triwire/gs1
            - pkg: github.com/triwire/triwire/lazily
  exclusions:
    presets:
      - std-error-handling
    rules:
      # Examples are read more than run, and keep to the standard library's style.
      - path: example_test\.go
        text: exitAfterDefer|Error return value

formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes: [github.com/triwire/triwire]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
