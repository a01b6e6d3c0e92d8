package sink

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

const (
	searchPageSize = 500
	scrollLifetime = "2m"
)

// bulkParameters are those of a URL's query that are meant for the bulk API. The other APIs refuse them, or read them otherwise.
var bulkParameters = []string{
	"pipeline", "refresh", "routing", "timeout", "wait_for_active_shards", "require_alias", "require_data_stream", "type", "batch_size",
	"list_executed_pipelines", "include_source_on_error", "filter_path", "_source", "_source_includes", "_source_excludes",
}

// An engine has the APIs of a search engine for one index.
type engine struct {
	index                                      string
	bulk, refresh, search, startScroll, scroll *endpoint
}

func newEngine(base *endpoint, index string, waitsForRefresh bool) *engine {
	bulkQuery := base.url.RawQuery
	refreshesAtOnce := base.url.Query().Get("refresh") == "true"
	if waitsForRefresh && !refreshesAtOnce {
		bulkQuery = withParameter(withoutParameters(bulkQuery, "refresh"), "refresh=wait_for")
	}
	query := withoutParameters(base.url.RawQuery, bulkParameters...)
	escaped := url.PathEscape(index)

	return &engine{
		index:       index,
		bulk:        base.below(bulkQuery, "_bulk"),
		refresh:     base.below(query, escaped, "_refresh"),
		search:      base.below(query, escaped, "_search"),
		startScroll: base.below(withParameter(query, "scroll="+scrollLifetime), escaped, "_search"),
		scroll:      base.below(query, "_search", "scroll"),
	}
}

// below returns the endpoint at a path below e, with another query.
func (e *endpoint) below(query string, path ...string) *endpoint {
	child := *e
	child.url = e.url.JoinPath(path...)
	child.url.RawQuery = query
	return &child
}

// withoutParameters leaves the rest of a query as it is written, since a proxy may check a signature of it.
func withoutParameters(query string, names ...string) string {
	kept := slices.DeleteFunc(strings.Split(query, "&"), func(parameter string) bool {
		name, _, _ := strings.Cut(parameter, "=")
		return slices.Contains(names, name)
	})
	return strings.Join(kept, "&")
}

func withParameter(query, parameter string) string {
	if query == "" {
		return parameter
	}
	return query + "&" + parameter
}

// An object is part of a request in the query language.
type object = map[string]any

// A hit is an entry that a search has found.
type hit struct {
	ID     string                     `json:"_id"`
	Source map[string]json.RawMessage `json:"_source"`
}

type searchReply struct {
	ScrollID string               `json:"_scroll_id"`
	TimedOut bool                 `json:"timed_out"`
	Shards   struct{ Failed int } `json:"_shards"`
	Hits     struct{ Hits []hit }
}

func jsonHeader() http.Header { return http.Header{"Content-Type": {"application/json"}} }

// makeSearchable has the index show all that was written to it, if the credentials allow that.
// Without it, a search misses only what was written since the index last did so by itself.
func (e *engine) makeSearchable(ctx context.Context) {
	_, _ = e.refresh.post(ctx, jsonHeader(), nil)
}

// find calls visit for each entry that matches a query. The sources lack their bulky fields.
func (e *engine) find(ctx context.Context, query object, visit func(hit)) error {
	request := object{
		"query":   query,
		"size":    searchPageSize,
		"sort":    []string{"_doc"},
		"_source": object{"excludes": []string{"text", "vector", "labels", "parsed"}},
	}
	// Most documents fit in one page, and need none of the few scrolls that a server keeps.
	page, err := fetchPage(ctx, e.search, request)
	if err != nil {
		return err
	}
	if len(page.Hits.Hits) == searchPageSize {
		return e.scrollThrough(ctx, request, visit)
	}
	for _, h := range page.Hits.Hits {
		visit(h)
	}
	return nil
}

func (e *engine) scrollThrough(ctx context.Context, request object, visit func(hit)) error {
	page, err := fetchPage(ctx, e.startScroll, request)
	if err != nil {
		return err
	}
	scrollID := page.ScrollID
	defer func() { e.endScroll(ctx, scrollID) }()

	for len(page.Hits.Hits) > 0 {
		for _, h := range page.Hits.Hits {
			visit(h)
		}
		// A scroll moves on even if its reply is lost, so a second attempt would skip a page.
		page, err = fetchPageOnce(ctx, e.scroll, object{"scroll": scrollLifetime, "scroll_id": scrollID})
		if err != nil {
			return err
		}
		scrollID = page.ScrollID
	}
	return nil
}

// endScroll frees a scroll. If that fails, the scroll expires by itself.
func (e *engine) endScroll(ctx context.Context, id string) {
	body, err := json.Marshal(object{"scroll_id": id})
	if err == nil {
		_, _ = e.scroll.do(ctx, http.MethodDelete, jsonHeader(), body)
	}
}

func fetchPage(ctx context.Context, from *endpoint, request object) (page *searchReply, err error) {
	err = from.retry(ctx, func() error {
		page, err = fetchPageOnce(ctx, from, request)
		return err
	})
	return page, err
}

func fetchPageOnce(ctx context.Context, from *endpoint, request object) (*searchReply, error) {
	body, err := json.Marshal(request)
	if err != nil {
		return nil, err
	}
	text, err := from.post(ctx, jsonHeader(), body)
	if err != nil {
		return nil, err
	}

	var page searchReply
	if err := json.Unmarshal(text, &page); err != nil {
		return nil, refusalError{error: errors.New("its answer is not that of the search API")}
	}
	if page.TimedOut || page.Shards.Failed > 0 {
		return nil, transientError{error: errors.New("it has searched only some of its shards")}
	}
	return &page, nil
}
