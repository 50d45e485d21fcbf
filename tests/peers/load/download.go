package main

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"time"
)

// warmUp is the time that TCP and the windows get to grow before a download is measured.
const warmUp = time.Second

func h2c() *http.Protocols {
	protocols := &http.Protocols{}
	protocols.SetUnencryptedHTTP2(true)
	return protocols
}

func serveQuiet(response http.ResponseWriter, request *http.Request) {
	response.(http.Flusher).Flush()
	<-request.Context().Done()
}

func serveEndless(response http.ResponseWriter, _ *http.Request) {
	piece := make([]byte, 256<<10)
	for {
		if _, err := response.Write(piece); err != nil {
			return
		}
	}
}

// download prints the bytes per second of one HTTP/2 response, which it reads beside so many quiet ones.
func download(address string, quiet int, duration time.Duration) {
	client := &http.Client{Transport: &http.Transport{Protocols: h2c()}}
	get := func(path string) io.Reader {
		response := must(client.Get("http://" + address + path))
		if response.StatusCode != http.StatusOK {
			log.Fatal(response.Status)
		}
		return response.Body
	}
	for range quiet {
		body := get("/quiet")
		go func() {
			_, err := body.Read(make([]byte, 1))
			log.Fatalf("a quiet stream ended: %v", err)
		}()
	}
	body := get("/endless")
	rate(body, warmUp)
	fmt.Println(rate(body, duration))
}

func rate(body io.Reader, duration time.Duration) float64 {
	buffer := make([]byte, 256<<10)
	total := 0
	start := time.Now()
	for time.Since(start) < duration {
		total += must(body.Read(buffer))
	}
	return float64(total) / time.Since(start).Seconds()
}
