// Random parts of messages, for both versions of HTTP.

package main

import (
	"math/rand/v2"
	"strings"
)

type random struct{ *rand.Rand }

type field struct{ name, value string }

func (r random) oneIn(n int) bool { return r.IntN(n) == 0 }

func pick[T any](r random, choices ...T) T { return choices[r.IntN(len(choices))] }

func (r random) bytes(length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{byte(r.Uint32()), byte(r.Uint32())}).Read(data)
	return data
}

// pieces returns a body as up to four pieces, none empty and none longer than limit.
func (r random) pieces(limit int) (pieces [][]byte, length int) {
	for range r.IntN(5) {
		piece := r.bytes(1 + r.IntN(min(limit, pick(r, 1, 20, 1000, 20_000, 200_000))))
		pieces, length = append(pieces, piece), length+len(piece)
	}
	return pieces, length
}

// target returns a path and a query. A raw one may hold bytes that a URI must escape, which only HTTP/1.1 passes on.
func (r random) target(raw bool) string {
	target := ""
	for range 1 + r.IntN(3) {
		target += "/" + pick(r, "a", "", "Caps", "a%2Fb", "%7euser", "a;v=1", "a+b", "x.y", "@:,", "{id}", "a|b")
	}
	if raw && r.oneIn(8) {
		target += pick(r, `"q"`, "<b>", "`c`")
	}
	if raw && r.oneIn(8) {
		return target + pick(r, `?q="x"`, "?q=<b>", "?q=`c`", `?json={"a":[1]}`)
	}
	return target + pick(r, "", "", "?", "?a=1&a=2", "?a=%zz", "?a=b?c/../d", "?%20+")
}

func (r random) fields() (fields []field) {
	for range r.IntN(5) {
		name := pick(r, "X-Plain", "x-lower", "X-UPPER", "x-MiXed", "X_Under", "ETag", "Set-Cookie", "accept")
		value := pick(r, "v", "", "a, b", `"quoted; text"`, "two  blanks", "a\tb", "caf\xc3\xa9", "caf\xe9")
		fields = append(fields, field{name, value})
	}
	if r.oneIn(15) {
		fields = append(fields, field{"X-Long", strings.Repeat("~", 1+r.IntN(20_000))})
	}
	return fields
}

// trailers returns trailer fields, if any, and the header fields that announce them, if any.
func (r random) trailers() (trailers, announcement []field) {
	if !r.oneIn(3) {
		return nil, nil
	}
	trailers = []field{{"X-Checksum", "abc"}, {"x-status", "0"}, {"x-status", "1"}}[:1+r.IntN(3)]
	return trailers, pick(r, nil, []field{{"Trailer", "X-Checksum"}}, []field{{"Trailer", "X-Checksum, x-status"}})
}

func (r random) method(withBody bool) string {
	if withBody {
		return pick(r, "POST", "POST", "PUT", "PATCH", "DELETE", "REPORT", "GET")
	}
	return pick(r, "GET", "GET", "HEAD", "DELETE", "OPTIONS", "POST")
}

func (r random) status() int { return pick(r, 200, 200, 200, 201, 204, 299, 302, 304, 404, 500, 503) }

func (r random) interimStatuses() (statuses []int) {
	for r.oneIn(6) && len(statuses) < 3 {
		statuses = append(statuses, pick(r, 102, 103))
	}
	return statuses
}

func interimFields(status int) []field {
	if status == 103 {
		return []field{{"Link", "</a.css>; rel=preload"}}
	}
	return nil
}
