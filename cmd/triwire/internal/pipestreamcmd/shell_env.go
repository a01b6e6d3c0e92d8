package pipestreamcmd

import (
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/triwire/triwire/pipestream"
)

const (
	envPrefix     = "PIPESTREAM_"
	metaEnvPrefix = envPrefix + "META_"
)

// environment returns that of this process, with the variables that describe e.
func environment(e *pipestream.Entity) []string {
	// Metadata that this process inherited would pass for the entity's.
	env := slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return strings.HasPrefix(variable, metaEnvPrefix)
	})

	var claim string
	if e.Claim != 0 {
		claim = e.Claim.String()
	}
	env = append(env,
		envPrefix+"ENTITY="+e.ID.String(),
		envPrefix+"SESSION="+e.Peer.Session,
		envPrefix+"CLIENT="+clientName(e.Peer),
		envPrefix+"ATTEMPT="+strconv.Itoa(e.Retries+1),
		envPrefix+"CLAIM="+claim,
		envPrefix+"DOC_ID="+e.DocID,
		envPrefix+"CONTENT_TYPE="+e.ContentType,
	)
	return appendMetadata(env, e)
}

// appendMetadata adds a variable for each key of e and of its parents. Those of a
// parent come first, since the last variable of a name wins.
func appendMetadata(env []string, e *pipestream.Entity) []string {
	if e.Parent != nil {
		env = appendMetadata(env, e.Parent)
	}
	for _, key := range slices.Sorted(maps.Keys(e.Metadata)) {
		env = append(env, metaEnvPrefix+variableName(key)+"="+e.Metadata[key])
	}
	return env
}

// variableName returns key in upper case, with "_" for all but ASCII letters and digits.
func variableName(key string) string {
	return strings.Map(func(r rune) rune {
		isLetter := 'A' <= r && r <= 'Z'
		isDigit := '0' <= r && r <= '9'
		if isLetter || isDigit {
			return r
		}
		return '_'
	}, strings.ToUpper(key))
}
