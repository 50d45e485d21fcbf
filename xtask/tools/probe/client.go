package main

import (
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"
)

// Target is where requests go.
type Target struct {
	URL    string `json:"url"`
	Cookie string `json:"cookie"`
}

// Reply is the outcome of one request.
type Reply struct {
	Echo
	// Empty for a whole answer with status 200.
	Error string `json:"error"`
	// The routes of the tests add this header, so a reply without it has bypassed the router.
	Routed bool `json:"routed"`
	// The name=value of the cookie that the answer sets.
	Cookie string `json:"cookie"`
	// The names in the server's certificate.
	Certificate string `json:"certificate"`
}

func newClient(keepAlive bool) *http.Client {
	// The tests' certificates are self-signed. The reply says which one was served.
	transport := &http.Transport{DisableKeepAlives: !keepAlive, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}
	return &http.Client{Timeout: 30 * time.Second, Transport: transport}
}

func send(client *http.Client, method string, target Target) (reply Reply) {
	if strings.HasPrefix(target.URL, "grpc://") {
		return call(target)
	}
	var body io.Reader
	if method == "POST" {
		body = strings.NewReader("an order")
	}
	request, err := http.NewRequest(method, target.URL, body)
	if err != nil {
		return Reply{Error: err.Error()}
	}
	if target.Cookie != "" {
		request.Header.Set("Cookie", target.Cookie)
	}
	response, err := client.Do(request)
	if err != nil {
		return Reply{Error: err.Error()}
	}
	defer response.Body.Close()
	if response.TLS != nil {
		reply.Certificate = strings.Join(response.TLS.PeerCertificates[0].DNSNames, ",")
	}
	reply.Routed = response.Header.Get("X-Routed") != ""
	reply.Cookie, _, _ = strings.Cut(response.Header.Get("Set-Cookie"), ";")
	text, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != http.StatusOK || json.Unmarshal(text, &reply.Echo) != nil {
		reply.Error = fmt.Sprintf("%s %s: %s %q (%v)", method, target.URL, response.Status, text, err)
	}
	return reply
}

func read(url string) (string, error) {
	response, err := newClient(false).Get(url)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return string(text), err
}

// Tally is what has become of a load so far.
type Tally struct {
	Sent     int            `json:"sent"`
	Bypassed int            `json:"bypassed"`
	Failed   int            `json:"failed"`
	Errors   []string       `json:"errors"`
	Pods     map[string]int `json:"pods"`
}

// Load sends GETs and POSTs, on new connections and on kept ones. Nobody may send a POST again, so those show
// every connection that is cut.
type Load struct {
	stop    chan struct{}
	senders sync.WaitGroup
	lock    sync.Mutex
	tally   Tally
}

const (
	pause       = 40 * time.Millisecond
	longestLoad = 10 * time.Minute
	errorsKept  = 5
)

func startLoad(target Target) *Load {
	load := &Load{stop: make(chan struct{}), tally: Tally{Errors: []string{}, Pods: map[string]int{}}}
	for _, method := range []string{"GET", "POST"} {
		for _, keepAlive := range []bool{false, true} {
			load.senders.Go(func() { load.run(newClient(keepAlive), method, target) })
		}
	}
	return load
}

func (load *Load) run(client *http.Client, method string, target Target) {
	defer client.CloseIdleConnections()
	for end := time.Now().Add(longestLoad); time.Now().Before(end); {
		load.count(send(client, method, target))
		select {
		case <-load.stop:
			return
		case <-time.After(pause):
		}
	}
}

func (load *Load) count(reply Reply) {
	load.lock.Lock()
	defer load.lock.Unlock()
	tally := &load.tally
	tally.Sent++
	switch {
	case reply.Error != "":
		if tally.Failed++; tally.Failed <= errorsKept {
			tally.Errors = append(tally.Errors, time.Now().Format(time.StampMilli)+" "+reply.Error)
		}
	case !reply.Routed:
		tally.Bypassed++
	default:
		tally.Pods[reply.Pod]++
	}
}

func (load *Load) finish() Tally {
	close(load.stop)
	load.senders.Wait()
	return load.tally
}
