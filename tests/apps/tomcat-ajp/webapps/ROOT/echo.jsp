<%@ page contentType="text/plain" isErrorPage="true" session="false" %><%
response.setHeader("X-Seen", request.getMethod() + " " + request.getRequestURL() + " " + request.getQueryString()
    + " user=" + request.getRemoteUser() + " secure=" + request.isSecure() + " from=" + request.getRemoteAddr()
    + " header=" + request.getHeader("X-Remote-User"));
if (!"unread".equals(request.getQueryString())) {
    out.print(new String(request.getInputStream().readAllBytes()));
}
%>