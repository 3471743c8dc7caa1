// Routes as many Node apps do, and answers with the path that it read and the body.
const http = require("node:http");

http
  .createServer(async (request, response) => {
    const body = Buffer.concat(await request.toArray());
    const url = URL.canParse(request.url, "http://app") && new URL(request.url, "http://app");
    response.end(`${url ? url.pathname : "unreadable"} ${body}`);
  })
  .listen(Number(process.argv[2]), "127.0.0.1");
