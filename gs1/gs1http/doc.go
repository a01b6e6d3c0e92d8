// Package gs1http carries GS1 over Server-Sent Events and WebSocket.
//
// [SSE] and [WebSocket] are plain handlers that serve a [gs1.Feed], so your own
// authentication wraps them. [Follow] is the client for both. It reconnects
// with backoff, and resumes where it was. [Script] serves the client for browsers.
// With [Options.View], each request sees only its own part of the feed.
//
// For a [gs1.Session] with one client, [AcceptSSE], [AcceptWebSocket] and [Dial] give the bare connection.
//
// On SSE, one event is one frame. Its data is the text frame without the last
// newline, and its id is the cursor to resume from. A frame with a CR or bytes
// that are not UTF-8 goes as the event gs1-base64, whose data is the whole text
// frame in base64. On WebSocket, one message is one text frame.
//
// A stream outlasts [http.Server.WriteTimeout]. [http.Server.Shutdown] does not
// end it, so close the feed first.
package gs1http
