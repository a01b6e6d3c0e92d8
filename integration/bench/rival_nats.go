package main

import (
	"bytes"
	"sync"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// queueWindow is how many jobs bareQueue keeps in flight.
const queueWindow = 128

// bareQueue returns a trial that echoes jobs through a JetStream work queue,
// without PipeStream. Its figure is jobs a second.
func bareQueue(r *run, url string, jobs int, payload []byte) trial {
	const (
		jobSubject    = "bare"
		resultSubject = "results"
	)
	client := connectNATS(r, url)
	worker := connectNATS(r, url)

	stream := must(worker.CreateStream(r.ctx, jetstream.StreamConfig{
		Name:      "bare",
		Subjects:  []string{jobSubject},
		Retention: jetstream.WorkQueuePolicy,
	}))
	consumer := must(stream.CreateConsumer(r.ctx, jetstream.ConsumerConfig{Durable: "workers"}))
	consuming := must(consumer.Consume(func(msg jetstream.Msg) {
		check(msg.Ack())
		check(worker.Conn().Publish(resultSubject, msg.Data()))
	}))
	r.cleanup(consuming.Stop)

	window := make(chan struct{}, queueWindow)
	var unanswered sync.WaitGroup
	must(client.Conn().Subscribe(resultSubject, func(msg *nats.Msg) {
		expect(bytes.Equal(msg.Data, payload), "the payload back")
		<-window
		unanswered.Done()
	}))

	sendAll := func() {
		unanswered.Add(jobs)
		for range jobs {
			window <- struct{}{}
			must(client.PublishAsync(jobSubject, payload))
		}
		<-client.PublishAsyncComplete()
		unanswered.Wait()
	}
	return func() float64 {
		return 1 / secondsPerItem(jobs, sendAll)
	}
}
