-- For wrk. With the arguments `cookies FILE` or `forms FILE`, each line makes one request.

function init(args)
  if not args[2] then return end
  local requests, index = {}, 0
  for line in io.lines(args[2]) do
    if args[1] == "cookies" then
      wrk.headers.Cookie = line
      requests[#requests + 1] = wrk.format()
    else
      requests[#requests + 1] = wrk.format("POST", nil, nil, line)
    end
  end
  request = function()
    index = index % #requests + 1
    return requests[index]
  end
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print(string.format("%d %d %d %d", summary.requests, summary.duration, latency:percentile(99), failed))
end
