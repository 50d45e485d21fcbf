package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"sync"
	"time"
)

const (
	endlessPath = "/endless"
	// Enough for the kernel to grow a download's buffers.
	readBeforePause = 2 << 20
	floodStreams    = 5000
)

// Greed is downloads that have paused, and a flood of further requests whose responses nobody reads.
type Greed struct {
	Paused int `json:"paused"`
	// The flood's requests by status. 0 counts those that got none.
	Flood map[int]int `json:"flood"`
	stop  context.CancelFunc
}

func serveEndless(w http.ResponseWriter) {
	w.Header().Set("Content-Length", "1000000000000")
	piece := make([]byte, 16<<10)
	for {
		if _, err := w.Write(piece); err != nil {
			return
		}
	}
}

func startGreed(target Target, downloads int) (*Greed, error) {
	address, err := url.JoinPath(target.URL, endlessPath)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithTimeout(context.Background(), longestLoad)
	greed := &Greed{Flood: map[int]int{}, stop: stop}
	get := func(transport *http.Transport) (*http.Response, error) {
		request, err := http.NewRequestWithContext(ctx, "GET", address, nil)
		if err != nil {
			return nil, err
		}
		return transport.RoundTrip(request)
	}
	http1 := &http.Transport{DialContext: dialWithSmallBuffer}
	for ; greed.Paused < downloads; greed.Paused++ {
		response, err := get(http1)
		if err == nil {
			_, err = io.CopyN(io.Discard, response.Body, readBeforePause)
		}
		if err != nil {
			stop()
			return nil, fmt.Errorf("download %d: %w", greed.Paused+1, err)
		}
	}

	var protocols http.Protocols
	protocols.SetUnencryptedHTTP2(true)
	small := &http.HTTP2Config{MaxReceiveBufferPerStream: 1024}
	http2 := &http.Transport{Protocols: &protocols, HTTP2: small, ResponseHeaderTimeout: 30 * time.Second}
	var lock sync.Mutex
	var senders sync.WaitGroup
	for range 50 {
		senders.Go(func() {
			for range floodStreams / 50 {
				status := 0
				if response, err := get(http2); err == nil {
					status = response.StatusCode
				}
				lock.Lock()
				greed.Flood[status]++
				lock.Unlock()
			}
		})
	}
	senders.Wait()
	return greed, nil
}

// The node's memory for TCP is limited, and the test is not about this pod's buffers.
func dialWithSmallBuffer(ctx context.Context, network, address string) (net.Conn, error) {
	connection, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return connection, connection.(*net.TCPConn).SetReadBuffer(128 << 10)
}
